from designopt.control.norms import hinf_norm
