"""Ten small games, on which untuned ``OptimisticSOAP`` meets an Adam that is tuned for each."""
