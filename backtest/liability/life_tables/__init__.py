"""Tables of death rates and of their improvement, from columns or from XTbML."""
