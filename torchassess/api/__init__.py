"""What users call: joins the readers, the models and the writers. Import from `torchassess`."""
