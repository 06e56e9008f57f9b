package names

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
)

func written(t *testing.T, dir, name, text string) string {
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text), 0o700); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestFiles(t *testing.T) {
	dir, group := t.TempDir(), "# comment\n\nusers:x:100:\nnear:x:7:alice2,malice\nstaff:x:50: bob , alice\nagain:x:50:alice\n"
	for gid := range cf.MaxGroups {
		group += fmt.Sprintf("g%d:x:%d:crowd\n", gid, 5000+gid)
	}
	config := Config{
		Passwd: written(t, dir, "passwd", "alice:x:1001:100:A:/:/bin/sh\nalias:x:1001:9\ncrowd:x:1002:100\n"),
		Group:  written(t, dir, "group", group),
	}
	d := New(config)
	for user, want := range map[string]string{
		"alice": "{{alice 1001 100} [{staff 50} {users 100}]} <nil>", "1001": "{{alice 1001 100} [{staff 50} {users 100}]} <nil>",
		"bob": "has no user", "1003": "has no user", "crowd": "more groups than a request can carry",
	} {
		if got := fmt.Sprintln(d.Account(user)); !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %s", user, got, want)
		}
	}
	if g, err := d.GroupNamed("again", Asker{}); g.GID != 50 || err != nil {
		t.Errorf("got %v, %v", g, err)
	}

	// A group that cannot be read may be one that is denied something.
	written(t, dir, "group", "users:x:100:\nbanned:hunter2:seven:alice\n")
	d.Flush()
	if gids, err := d.Groups(1001, Asker{}); !errors.Is(err, ErrDown) || !strings.Contains(err.Error(), "group:2") || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got %v, %v", gids, err)
	}
}

func TestTheMachinesOwnRoot(t *testing.T) {
	d := New(Config{})
	if a, err := d.Account("root"); err != nil || a.User != (User{"root", 0, 0}) || len(a.Groups) == 0 || a.Groups[0].GID != 0 {
		t.Errorf("got %v, %v", a, err)
	}
	for _, name := range []string{"0", "00", "+0", " 0", "-0", "\t0", "--help", "", "root\n", "root:x", "root\x00", strings.Repeat("r", 300), "no such user"} {
		if u, err := d.UserNamed(name, Asker{}); !errors.Is(err, ErrUnknown) {
			t.Errorf("%q is %v, %v", name, u, err)
		}
	}
}

func TestWhatGetentAnswers(t *testing.T) {
	dir := t.TempDir()
	written(t, dir, "id", "#!/bin/sh\necho 100 31\n")
	written(t, dir, "getent", `#!/bin/sh
[ -z "$SHEAF_SECRET" ] || exit 9
case "$1 $2" in
"passwd 1") echo 'ad user:*:1:100:::';;
"initgroups ad user") echo 'ad user               30 20';;
"passwd 2") echo 'musl:*:2:100:::';;
"initgroups musl") exit 1;;
"passwd 3") echo 'broken:*:3:100:::';;
"initgroups broken") echo 'broken 20'; exit 3;;
"passwd 4") kill -9 $$;;
"passwd 5") echo nonsense;;
"group everyone") printf 'everyone:*:9:%0200000d\n' 0;;
*) exit 2;;
esac
`)
	t.Setenv("PATH", dir)
	t.Setenv("SHEAF_SECRET", "hunter2")
	d := New(Config{})
	for uid, want := range map[uint32][]uint32{1: {20, 30, 100}, 2: {31, 100}} {
		if got, err := d.Groups(uid, Asker{}); !slices.Equal(got, want) {
			t.Errorf("user %d: got %v, %v", uid, got, err)
		}
	}
	for uid, want := range map[uint32]error{3: ErrDown, 4: ErrDown, 5: ErrDown, 6: ErrUnknown} {
		if got, err := d.Groups(uid, Asker{}); !errors.Is(err, want) {
			t.Errorf("user %d: got %v, %v", uid, got, err)
		}
	}
	if g, err := d.GroupNamed("everyone", Asker{}); g != (Group{"everyone", 9}) {
		t.Errorf("got %v, %v", g, err)
	}
}
