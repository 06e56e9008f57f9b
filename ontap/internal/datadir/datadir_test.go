package datadir

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestOneHolderAtATime(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "data")
	first, err := Open(path)
	must(t, err)
	if _, err := Open(path); err == nil || !strings.Contains(err.Error(), fmt.Sprintf("pid %d", os.Getpid())) {
		t.Errorf("got %v", err)
	}
	must(t, first.RememberPorts(Ports{NFS: 4000}))
	must(t, first.Close())
	second, err := Open(path)
	must(t, err)
	defer second.Close()
	if ports, err := second.Ports(); err != nil || ports != (Ports{NFS: 4000}) {
		t.Errorf("got %+v, %v", ports, err)
	}
}

func TestForeignFoldersAreRefused(t *testing.T) {
	for _, test := range []struct{ file, text, cause string }{
		{formatName, fmt.Sprintf(formatLine, 2), "format 2"},
		{formatName, "", "did not write"},
		{databaseName, "", "format is unknown"},
	} {
		path := t.TempDir()
		must(t, os.WriteFile(filepath.Join(path, test.file), []byte(test.text), 0o600))
		if _, err := Open(path); err == nil || !strings.Contains(err.Error(), test.cause) {
			t.Errorf("got %v, want %s", err, test.cause)
		}
	}
}

func TestSocketIsPrivateAtAnyPath(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, path := range []string{"short", "@abstract", strings.Repeat("long/", 50)} {
		must(t, os.MkdirAll(path, 0o777))
		must(t, os.WriteFile(Socket(path), nil, 0o666)) // in the way, as after a crash
		d, err := Open(path)
		must(t, err)
		l, err := d.Listen()
		must(t, err)
		if info, err := os.Stat(Socket(path)); err != nil || info.Mode() != os.ModeSocket|0o600 {
			t.Errorf("%s: got %v, %v", path, info, err)
		}
		conn, err := Dial(t.Context(), Socket(path))
		must(t, err)
		must(t, conn.Close())
		must(t, l.Close())
		must(t, d.Close())
	}
}
