"""Games on which ``auto`` and untuned ``OptimisticSOAP`` meet an Adam that is tuned for each."""
