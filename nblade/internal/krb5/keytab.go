package krb5

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/jcmturner/gokrb5/v8/keytab"
	"github.com/jcmturner/gokrb5/v8/types"
)

const (
	maxKeytabBytes = 1 << 20
	// service is the first part of the principals whose keys are used (RFC 7530, 3.2.1). A machine's
	// keytab has others too, and a ticket that a user gave to one of those must not open files.
	service = "nfs"
)

// Key describes a key of a keytab, and holds nothing secret.
type Key struct {
	Principal string
	Version   uint32
	Enctype   string
	// Unused says why no ticket for the key is accepted, or is empty.
	Unused string

	digest [sha256.Size]byte // tells two keys of one version apart
}

type entry struct {
	Key
	secret types.EncryptionKey
}

// Keytab is the keys in a file. It is safe for concurrent use.
type Keytab struct {
	path string
	// reading keeps a slow Reload from putting older keys in the place of newer ones.
	reading sync.Mutex

	mu      sync.Mutex
	digest  [sha256.Size]byte // of the file that entries came from
	entries []entry           // replaced, never changed
	problem error
}

// OpenKeytab reads a file that has at least one key that can be used.
func OpenKeytab(path string) (*Keytab, error) {
	k := &Keytab{path: path}
	if _, err := k.Reload(); err != nil {
		return nil, err
	}
	return k, nil
}

// Path returns the name of the file.
func (k *Keytab) Path() string { return k.path }

// Reload reads the file again, and reports whether its keys, or the error, are news. After
// an error the old keys stay, since the file may be half written.
func (k *Keytab) Reload() (changed bool, err error) {
	k.reading.Lock()
	defer k.reading.Unlock()
	data, err := readKeytab(k.path)
	k.mu.Lock()
	defer k.mu.Unlock()
	if digest := sha256.Sum256(data); err == nil && digest != k.digest {
		var entries []entry
		if entries, err = parseKeytab(data); err == nil {
			k.digest, k.entries, changed = digest, entries, true
		}
	}
	if err != nil {
		err = fmt.Errorf("cannot use the keytab %q: %w", k.path, err)
	}
	changed = changed || fmt.Sprint(err) != fmt.Sprint(k.problem)
	k.problem = err
	return changed, err
}

// Keys returns all the keys, and the error of the last Reload.
func (k *Keytab) Keys() (keys []Key, problem error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, e := range k.entries {
		keys = append(keys, e.Key)
	}
	return keys, k.problem
}

func (k *Keytab) current() []entry {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.entries
}

func readKeytab(path string) (data []byte, err error) {
	defer func() {
		if cause, ok := errors.AsType[*fs.PathError](err); ok {
			err = cause.Err
		}
	}()
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a pipe must not hold up the start
	if err != nil {
		return nil, err
	}
	defer f.Close()
	switch info, err := f.Stat(); {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, errors.New("it is not a regular file")
	case info.Size() > maxKeytabBytes:
		return nil, errors.New("it is larger than 1 MiB")
	}
	return io.ReadAll(io.LimitReader(f, maxKeytabBytes))
}

// errNoKeytab replaces the library's errors, some of which quote the file, keys and all.
var errNoKeytab = errors.New("it is not a keytab, or is cut short: make one with kadmin's ktadd")

func parseKeytab(data []byte) (entries []entry, err error) {
	defer func() {
		if recover() != nil {
			entries, err = nil, errNoKeytab
		}
	}()
	var file keytab.Keytab
	if isEmpty := bytes.Equal(data, []byte{5, 2}); !isEmpty && file.Unmarshal(data) != nil {
		return nil, errNoKeytab
	}
	for _, found := range file.Entries {
		name := found.Principal.Components
		e := entry{secret: found.Key, Key: Key{
			Principal: principalName(name, found.Principal.Realm), Version: found.KVNO,
			Enctype: enctypeName(found.Key.KeyType), digest: sha256.Sum256(found.Key.KeyValue),
		}}
		if len(name) != 2 || name[0] != service {
			e.Unused = "not for " + service + "/HOST"
		} else if checkKey("key", found.Key) != nil {
			e.Unused = "not AES"
		}
		entries = append(entries, e)
	}
	if !slices.ContainsFunc(entries, func(e entry) bool { return e.Unused == "" }) {
		return nil, fmt.Errorf("none of its %d keys is an AES key of a principal %s/HOST: add one with kadmin's ktadd", len(entries), service)
	}
	slices.SortStableFunc(entries, func(a, b entry) int {
		return cmp.Or(cmp.Compare(a.Principal, b.Principal), cmp.Compare(b.Version, a.Version))
	})
	return entries, nil
}

var separators = strings.NewReplacer(`\`, `\\`, "/", `\/`, "@", `\@`)

// principalName quotes separators, so that no two principals have one name (RFC 1964, 2.1.1).
func principalName(parts []string, realm string) string {
	quoted := make([]string, len(parts))
	for i, part := range parts {
		quoted[i] = separators.Replace(part)
	}
	return strings.Join(quoted, "/") + "@" + separators.Replace(realm)
}
