"""HTTP message signatures (RFC 9421) on challenges and payments."""
