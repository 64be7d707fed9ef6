"""What is known of a plant and its task, whatever the law: computed once for a problem."""
