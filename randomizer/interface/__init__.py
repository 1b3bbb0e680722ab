"""What programs call: the Trial, planning, keeping records, the demo and installation checks."""
