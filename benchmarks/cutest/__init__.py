"""trjax beside its peers on the unconstrained CUTEst problems."""
