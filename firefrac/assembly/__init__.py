"""Forms to vectors and matrices. The only package that touches PyOP2, TSFC and their like."""
