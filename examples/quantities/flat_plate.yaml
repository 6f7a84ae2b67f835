# Blasius's equation. The shear at the wall is 0.33205733622, and the displacement 1.72078765752.
description: The boundary layer on a flat plate, with a limit at infinity.
unknowns: [f]
variables: {z: [0, inf]}
focus: {z: [0, 5]}
equation: f_zzz + f*f_zz/2 = 0
conditions:
  z_min: [f = 0, f_z = 0]
  z_max: f_z = 1
quantities:
  shear: at(f_zz, z=0)
  displacement: integral(1 - f_z)
