"""Design goals: what is measured on a closed loop, with its derivatives."""
