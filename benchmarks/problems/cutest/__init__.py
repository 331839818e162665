"""trjax beside its peers on the CUTEst problems."""
