package wire

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
)

// Sign returns the first 128 bits of a text's HMAC-SHA256, in hexadecimal. Each kind of text must begin differently, so
// that a signature of one kind cannot pass for another.
func Sign(secret, text string) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(text))
	return hex.EncodeToString(mac.Sum(nil)[:16])
}
