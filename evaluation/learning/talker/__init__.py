"""The recipe `talker`: `careful` fine-tuned under the handshake, with learned messages."""
