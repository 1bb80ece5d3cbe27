"""What users hand in: arrays, pandas objects, labels and dates, and the records that hold them."""
