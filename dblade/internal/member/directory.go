package member

import (
	"bytes"

	"github.com/dchest/siphash"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// A directory is a table whose keys are also the cookies. A key is 55 bits of a
// keyed hash of the name, then 8 bits that tell names with one hash apart. It
// never changes while the name exists, and a client cannot aim names at one key.
const (
	collisions   = 256
	dotCookie    = 1
	dotDotCookie = 2
	firstCookie  = collisions
	lastCookie   = 1<<63 - 1

	// A value is the inode number, the uniquifier, the type and the name.
	atEntryUniquifier = 8
	atEntryType       = 16
	atEntryName       = 17
)

type nameKey [16]byte

// entry is what a name stands for or, if it does not exist, the key it would get.
type entry struct {
	key  uint64 // zero if there is no room
	file cf.FileID
	kind cf.FileType
}

func (e *entry) exists() bool { return e.kind != 0 }

func decodeEntry(key uint64, value []byte) (e entry, name []byte) {
	file := cf.FileID{Inode: le.Uint64(value), Uniquifier: le.Uint64(value[atEntryUniquifier:])}
	return entry{key, file, cf.FileType(value[atEntryType])}, value[atEntryName:]
}

func isDots(name []byte) bool { return string(name) == "." || string(name) == ".." }

func (k *nameKey) bucket(name []byte) uint64 {
	hash := siphash.Hash(le.Uint64(k[:]), le.Uint64(k[8:]), name)
	return max(hash&lastCookie&^(collisions-1), firstCookie)
}

func (k *nameKey) find(r *wafl.Reader, dir *wafl.Inode, name []byte) (entry, error) {
	first := k.bucket(name)
	result := entry{key: first}
	err := r.Scan(dir, first, first+collisions-1, func(key uint64, value []byte) bool {
		if e, other := decodeEntry(key, value); bytes.Equal(name, other) {
			result = e
			return false
		}
		if key == result.key {
			result.key++
		}
		return true
	})
	if result.key == first+collisions {
		result.key = 0
	}
	return result, inFile(dir.Number, err)
}

// putEntry makes a name, which find has looked for, stand for a file, which notes it.
func putEntry(tx *wafl.Tx, dir *wafl.Inode, at entry, name []byte, file *wafl.Inode) error {
	if at.key == 0 {
		return cf.ErrNoSpace
	}
	file.Parent, file.Entry = dir.Number, at.key
	var value [atEntryName + cf.MaxName]byte
	le.PutUint64(value[:], file.Number)
	le.PutUint64(value[atEntryUniquifier:], file.Uniquifier)
	value[atEntryType] = file.Type
	return tx.Put(dir, at.key, value[:atEntryName+copy(value[atEntryName:], name)])
}
