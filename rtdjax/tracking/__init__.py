"""Residence time from a signal logged at both ends while the flow varies, after Andersson and Pucar."""
