"""The Hydra config groups, installed as `khcli.conf`."""
