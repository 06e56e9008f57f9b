package krb5

import (
	"crypto/sha1" //nolint:gosec // RFC 3962 uses it in an HMAC, which its collisions do not weaken
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"hash"

	"github.com/jcmturner/gokrb5/v8/iana/etypeID"
)

// enctype is one of the AES encryption types (RFC 3962, RFC 8009). No other is accepted.
type enctype struct {
	name             string
	keySize, sumSize int
	hash             func() hash.Hash
	sumsCiphertext   bool // and not the plaintext
}

var enctypes = map[int32]*enctype{
	etypeID.AES128_CTS_HMAC_SHA1_96:    {"aes128-cts-hmac-sha1-96", 16, 12, sha1.New, false},
	etypeID.AES256_CTS_HMAC_SHA1_96:    {"aes256-cts-hmac-sha1-96", 32, 12, sha1.New, false},
	etypeID.AES128_CTS_HMAC_SHA256_128: {"aes128-cts-hmac-sha256-128", 16, 16, sha256.New, true},
	etypeID.AES256_CTS_HMAC_SHA384_192: {"aes256-cts-hmac-sha384-192", 32, 24, sha512.New384, true},
}

var refusedEnctypes = map[int32]string{
	etypeID.DES_CBC_CRC:          "des-cbc-crc",
	etypeID.DES_CBC_MD4:          "des-cbc-md4",
	etypeID.DES_CBC_MD5:          "des-cbc-md5",
	etypeID.DES3_CBC_SHA1_KD:     "des3-cbc-sha1",
	etypeID.RC4_HMAC:             "arcfour-hmac",
	etypeID.RC4_HMAC_EXP:         "arcfour-hmac-exp",
	etypeID.CAMELLIA128_CTS_CMAC: "camellia128-cts-cmac",
	etypeID.CAMELLIA256_CTS_CMAC: "camellia256-cts-cmac",
}

func enctypeName(id int32) string {
	if e := enctypes[id]; e != nil {
		return e.name
	}
	if name, known := refusedEnctypes[id]; known {
		return name
	}
	return fmt.Sprint("enctype ", id)
}
