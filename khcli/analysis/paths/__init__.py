"""The random paths of a diffusion, which tell where on an infinite range its solution matters."""
