"""IPOPT on the same problems, boxes and final test as the SQP method."""
