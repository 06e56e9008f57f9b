package member

import (
	"bytes"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// A directory is a table whose keys are also the cookies: see cf.NameKey. A key
// never changes while the name exists, not even when it goes to another member.
const (
	collisions   = cf.BucketSize
	dotCookie    = 1
	dotDotCookie = 2
	lastCookie   = cf.KeyEnd - 1

	// A value is the inode number, the uniquifier, the type and the name.
	atEntryUniquifier = 8
	atEntryType       = 16
	atEntryName       = 17
)

type nameKey cf.NameKey

// entry is what a name stands for or, if it does not exist, the key it would get.
type entry struct {
	key  uint64 // zero if there is no room
	file cf.FileID
	kind cf.FileType
}

func (e *entry) exists() bool { return e.kind != 0 }

func (e *entry) slot() cf.Slot { return cf.Slot{Key: e.key, File: e.file, Type: e.kind} }

func entryOf(s cf.Slot) entry { return entry{s.Key, s.File, s.Type} }

func decodeEntry(key uint64, value []byte) (e entry, name []byte) {
	file := cf.FileID{Inode: le.Uint64(value), Uniquifier: le.Uint64(value[atEntryUniquifier:])}
	return entry{key, file, cf.FileType(value[atEntryType])}, value[atEntryName:]
}

func isDots(name []byte) bool { return string(name) == "." || string(name) == ".." }

func (k *nameKey) bucket(name []byte) uint64 { return (*cf.NameKey)(k).Bucket(name) }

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
	setParent(file, idOf(dir))
	if file.Entry = at.key; !dir.InUse {
		return nil
	}
	return storeEntry(tx, dir, entry{at.key, idOf(file), typeOf(file)}, name)
}

func storeEntry(tx *wafl.Tx, dir *wafl.Inode, e entry, name []byte) error {
	var value [atEntryName + cf.MaxName]byte
	return tx.Put(dir, e.key, appendEntry(value[:0], e, name))
}

func appendEntry(value []byte, e entry, name []byte) []byte {
	return append(append(le.AppendUint64(le.AppendUint64(value, e.file.Inode), e.file.Uniquifier), byte(e.kind)), name...)
}

// putEntry also notes for a span what the name stood for.
func (a *applier) putEntry(dir *wafl.Inode, at entry, name []byte, file *wafl.Inode) error {
	if err := checkLabelToWrite(a.caller(), dir); err != nil {
		return err
	}
	if a.span != nil && dir.InUse {
		u := a.span.undoOf(dir)
		if u.first, u.end = at.key, at.key+1; at.exists() {
			u.previous = appendEntry(nil, at, name)
		}
	}
	return putEntry(a.tx, dir, at, name, file)
}

// deleteEntry is never undone, because the member that loses a name leads.
func (a *applier) deleteEntry(dir *wafl.Inode, e entry) error {
	if err := checkLabelToWrite(a.caller(), dir); err != nil || !dir.InUse {
		return err
	}
	return a.tx.Delete(dir, e.key)
}
