"""The experiments of Abdelfattah, Dongarra, Fasi, Mikaitis and Tisseur (arXiv:2506.11277), rerun on ozblas."""
