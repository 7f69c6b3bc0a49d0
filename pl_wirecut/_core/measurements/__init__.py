"""What a QNode returns, as functions of products of one-wire operators."""
