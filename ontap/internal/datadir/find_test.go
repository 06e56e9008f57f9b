package datadir

import (
	"path/filepath"
	"testing"
)

func TestFindPassesOverAFolderThatNoServerHasUsed(t *testing.T) {
	local, service := t.TempDir(), filepath.Join(t.TempDir(), "sheaf")
	for _, used := range []string{"", service, local} {
		want := local
		if used != "" {
			d, err := Open(used)
			if err == nil {
				want, err = used, d.Close()
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		if got := Find(local, service); got != want {
			t.Errorf("after a server used %q, got %q", used, got)
		}
	}
}
