package keys

import (
	"encoding/hex"
	"testing"
)

// The values come from Python's hashlib and hmac. If they change, releases cannot meet.
func TestKeysStayTheSame(t *testing.T) {
	for purpose, want := range map[Purpose]string{
		Fabric: "04e4cc68260279be16a67edab10a2ef802ef29e29a9163211a5ee46a41de5e16",
		Gossip: "cd0d37244a99331306db21497962093c4116eb182b4513a5518a2beac7af2d8f",
	} {
		if key, err := Derive([]byte("secret"), purpose); err != nil || hex.EncodeToString(key) != want {
			t.Errorf("%s: got %x and %v", purpose, key, err)
		}
	}
}
