package member

import (
	"errors"
	"fmt"
	"log/slog"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/faulty"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// Real collisions cannot be found, so other names are planted in one name's bucket.
func TestNamesWithOneHash(t *testing.T) {
	d := faulty.New(0, wafl.MinBytes/wafl.BlockSize)
	formatErr := wafl.Format(d, [16]byte{}, 1, 0)
	agg, _, err := wafl.Open(d, wafl.Options{CacheBytes: wafl.MinCacheBytes, Log: slog.New(slog.DiscardHandler)})
	if err := errors.Join(formatErr, err); err != nil {
		t.Fatal(err)
	}
	defer agg.Abandon()

	var names nameKey
	name := []byte("name")
	first := names.bucket(name)
	_, err = agg.CreateVolume(wafl.VolumeKey{ID: 1}, wafl.Position{}, func(tx *wafl.Tx) error {
		dir, err := tx.NewInode(1)
		if err != nil {
			return err
		}
		dir.Type = uint8(cf.Directory)
		expect := func(key uint64, exists bool) entry {
			e, err := names.find(&tx.Reader, dir, name)
			if err != nil || e.key != key || e.exists() != exists {
				t.Errorf("got %+v, %v; want key %d, exists %t", e, err, key, exists)
			}
			return e
		}
		for n := range uint64(collisions) { // these fill several nodes
			err = errors.Join(err, putEntry(tx, dir, expect(first+n, false), fmt.Appendf(nil, "%0100d", n), dir))
		}
		if full := putEntry(tx, dir, expect(0, false), name, dir); !errors.Is(full, cf.ErrNoSpace) {
			t.Errorf("a full bucket gave %v", full)
		}
		err = errors.Join(err, tx.Delete(dir, first+200))
		err = errors.Join(err, putEntry(tx, dir, expect(first+200, false), name, dir), tx.Delete(dir, first+3))
		expect(first+200, true) // past a gap, and with the same cookie
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}
