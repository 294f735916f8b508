"""Travelling pair flow matching: section 5 of the paper.

Read `training.train` first. It takes its examples from `batches`, in the units of `normaliser`,
and updates a `network`. The result is a `field`, which `integrate` and `mean_field` follow.

The paper's time t runs from 0 to 1 between two slices. Here that is the `fraction` of an interval,
and a `time` is in the user's units.
"""
