package names

import (
	"errors"
	"os"
	"slices"
	"testing"
)

// withServer installs a getent that answers as glibc's does, with a directory server that down takes away.
func withServer(t *testing.T) (down func()) {
	dir := t.TempDir()
	up := written(t, dir, "up", "")
	written(t, dir, "getent", `#!/bin/sh
[ -e `+up+` ] && server=up
case "$server $1 $2" in
"up passwd alice" | "up passwd 1") echo 'alice:*:1:100:::';;
"up passwd probe") echo 'probe:*:9:100:::';;
*" passwd 2") echo 'local:*:2:100:::';;
"up initgroups "*) echo "$2 666";;
" initgroups "*) echo "$2";;
*) exit 2;;
esac
`)
	t.Setenv("PATH", dir)
	return func() {
		if err := os.Remove(up); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAUserWhoWasThereIsNotTakenForAStranger(t *testing.T) {
	down := withServer(t)
	d := New(Config{})
	if _, err := d.UserNamed("alice", Asker{}); err != nil {
		t.Fatal(err)
	}
	down()
	d.usersByName.flush() // as its TTL would
	if u, err := d.UserNamed("alice", Asker{}); !errors.Is(err, ErrGone) {
		t.Errorf("by name: got %v, %v", u, err)
	}
	if gids, err := d.Groups(1, Asker{}); !errors.Is(err, ErrGone) {
		t.Errorf("by id: got %v, %v", gids, err)
	}
	if _, err := d.Groups(7, Asker{}); !errors.Is(err, ErrUnknown) || errors.Is(err, ErrGone) {
		t.Errorf("a stranger: got %v", err)
	}
	d.Flush()
	if _, err := d.Groups(1, Asker{}); !errors.Is(err, ErrUnknown) || errors.Is(err, ErrGone) {
		t.Errorf("after a flush: got %v", err)
	}
}

func TestAWitnessTellsAnOutageFromAStranger(t *testing.T) {
	down := withServer(t)
	d := New(Config{Witness: "probe"})
	if gids, err := d.Groups(2, Asker{}); !slices.Equal(gids, []uint32{100, 666}) {
		t.Errorf("got %v, %v", gids, err)
	}
	if _, err := d.Groups(7, Asker{}); !errors.Is(err, ErrUnknown) {
		t.Errorf("a stranger: got %v", err)
	}
	down()
	d = New(Config{Witness: "probe"})
	for _, uid := range []uint32{1, 2, 7} {
		if gids, err := d.Groups(uid, Asker{}); !errors.Is(err, ErrDown) || errors.Is(err, ErrUnknown) {
			t.Errorf("user %d: got %v, %v", uid, gids, err)
		}
	}
}
