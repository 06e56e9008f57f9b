package routing

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/names"
	"github.com/sheafnas/sheaf/vldb"
)

func TestAUserWhomGetentLosesIsRefusedAndCanUnlock(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("PATH", dir)
	getent := func(script string) {
		if err := os.WriteFile(filepath.Join(dir, "getent"), []byte("#!/bin/sh\n"+script), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	getent("echo alice:x:1001:100")
	fs, c, root := stripedRoot(t, idleFabric{new(idleBlade)})
	fs.UseNames(names.New(names.Config{TTL: 1}), slog.New(slog.DiscardHandler))
	if _, err := fs.names.User(1001, names.Asker{}); err != nil {
		t.Fatal(err)
	}
	getent("exit 2")
	root.export.ServerGroups = true
	for _, c := range []Caller{
		{Client: c.Client, Claimed: cf.Credentials{UID: 1001}},
		{Client: c.Client, Security: vldb.Krb5, Principal: &rpc.Principal{Name: "alice@A", User: "alice"}},
	} {
		for purpose, want := range map[Purpose]error{ToUse: ErrUserGone, ToLock: ErrUserGone, ToUnlock: nil} {
			c.Purpose = purpose
			if err := fs.GetAttr(&c, root, new(cf.Attr)); !errors.Is(err, want) {
				t.Errorf("%v for purpose %d: got %v, want %v", c.Security, purpose, err, want)
			}
		}
	}
}
