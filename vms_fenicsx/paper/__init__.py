"""The numerical figures and tables of the paper, behind `vms-fenicsx paper`."""
