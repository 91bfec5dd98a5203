"""The sequential empirical Bayes filter of Evangelou and Maroulas."""
