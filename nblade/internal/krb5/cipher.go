package krb5

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha512"
	"hash"
	"sync"
)

const blockSize = aes.BlockSize

var zeroBlock [blockSize]byte

// summer makes the keyed checksums of one key, for any number of goroutines.
type summer struct {
	size int
	idle sync.Pool
}

type sumState struct {
	hash.Hash
	sum [sha512.Size384]byte
}

func newSummer(e *enctype, key []byte) *summer {
	s := &summer{size: e.sumSize}
	s.idle.New = func() any { return &sumState{Hash: hmac.New(e.hash, key)} }
	return s
}

func (s *summer) run(first, second []byte) *sumState {
	state, _ := s.idle.Get().(*sumState)
	state.Reset()
	state.Write(first)
	state.Write(second)
	state.Sum(state.sum[:0])
	return state
}

// put writes the checksum of two parts, one after the other, to the start of out.
func (s *summer) put(out, first, second []byte) {
	state := s.run(first, second)
	defer s.idle.Put(state)
	copy(out, state.sum[:s.size])
}

func (s *summer) matches(sum, first, second []byte) bool {
	state := s.run(first, second)
	defer s.idle.Put(state)
	return hmac.Equal(sum, state.sum[:s.size])
}

// sealer encrypts and decrypts in place, for one key usage. A message is a confounder of
// one block, at least one more byte, and the checksum.
type sealer struct {
	block          cipher.Block
	sums           *summer
	sumsCiphertext bool
}

func (s *sealer) seal(message []byte) {
	text, sum := message[:len(message)-s.sums.size], message[len(message)-s.sums.size:]
	if s.sumsCiphertext {
		encryptCTS(s.block, text)
		s.sums.put(sum, zeroBlock[:], text)
	} else {
		s.sums.put(sum, nil, text)
		encryptCTS(s.block, text)
	}
}

// open returns what follows the confounder, and whether the message is intact.
func (s *sealer) open(message []byte) ([]byte, bool) {
	if len(message) <= blockSize+s.sums.size {
		return nil, false
	}
	text, sum := message[:len(message)-s.sums.size], message[len(message)-s.sums.size:]
	if s.sumsCiphertext && !s.sums.matches(sum, zeroBlock[:], text) {
		return nil, false
	}
	decryptCTS(s.block, text)
	return text[blockSize:], s.sumsCiphertext || s.sums.matches(sum, nil, text)
}

// splitCTS returns the last 1 to 16 bytes, the whole blocks before them, and the last of those.
func splitCTS(text []byte) (whole, last, tail []byte) {
	end := (len(text) - 1) / blockSize * blockSize
	return text[:end], text[end-blockSize : end], text[end:]
}

// encryptCTS is CBC with ciphertext stealing and a zero IV (RFC 3962, 5), for more than one block.
func encryptCTS(block cipher.Block, text []byte) {
	whole, last, tail := splitCTS(text)
	cipher.NewCBCEncrypter(block, zeroBlock[:]).CryptBlocks(whole, whole)
	for i := range tail {
		last[i], tail[i] = last[i]^tail[i], last[i]
	}
	block.Encrypt(last, last)
}

func decryptCTS(block cipher.Block, text []byte) {
	whole, last, tail := splitCTS(text)
	block.Decrypt(last, last)
	for i := range tail {
		last[i], tail[i] = tail[i], last[i]^tail[i]
	}
	cipher.NewCBCDecrypter(block, zeroBlock[:]).CryptBlocks(whole, whole)
}
