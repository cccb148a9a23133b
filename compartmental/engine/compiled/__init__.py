"""The compiled engine: solvers fused with a model, as machine code made by LLVM."""
