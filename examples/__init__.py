"""The example problems, installed as `khcli.examples`."""
