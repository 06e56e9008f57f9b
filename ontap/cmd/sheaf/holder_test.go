package main

import (
	"fmt"
	"math"
	"net/netip"
	"regexp"
	"strconv"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/rogpeppe/go-internal/testscript"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

// scriptT makes a client fail its script, and end with it.
type scriptT struct {
	testing.TB
	ts *testscript.TestScript
}

func (t scriptT) Fatal(args ...any)                 { t.ts.Fatalf("%s", fmt.Sprint(args...)) }
func (t scriptT) Fatalf(format string, args ...any) { t.ts.Fatalf(format, args...) }
func (t scriptT) Cleanup(f func())                  { t.ts.Defer(f) }

func unescaped(ts *testscript.TestScript, word string) string {
	text, err := strconv.Unquote(`"` + word + `"`)
	ts.Check(err)
	return text
}

// holding returns the command "hold CLIENT VOLUME FILE HOW". A new client of NFSv4.1, which is also the
// owner, opens a file and stays. HOW is deny, delegation, or a range FIRST-LAST to lock. Names have Go's escapes.
func holding(t *testing.T) func(*testscript.TestScript, bool, []string) {
	return func(ts *testscript.TestScript, neg bool, args []string) {
		c := nc.Dial(scriptT{t, ts}, netip.MustParseAddrPort(ts.Getenv("HOST")+":"+ts.Getenv("NFS")), 1)
		c.Name = unescaped(ts, args[0])
		dir, name := c.Establish().Walk(args[1]), unescaped(ts, args[2])
		f := c.CreateFile(dir, name)
		if args[3] == "deny" {
			c.CloseFile(f)
			c.OpenFile(dir, nc.Opening{Owner: c.Name, Name: name, Access: v4.OPEN4_SHARE_ACCESS_READ | v4.OPEN4_SHARE_ACCESS_WANT_NO_DELEG, Deny: v4.OPEN4_SHARE_DENY_WRITE})
			return
		}
		if args[3] == "delegation" {
			c.CloseFile(f)
			c.OpenFile(dir, nc.Opening{Name: name, Access: v4.OPEN4_SHARE_ACCESS_READ | v4.OPEN4_SHARE_ACCESS_WANT_READ_DELEG})
			return
		}
		first, last, length := uint64(0), uint64(0), uint64(math.MaxUint64)
		if n, _ := fmt.Sscanf(args[3], "%d-%d", &first, &last); n == 2 {
			length = last - first + 1
		}
		want := v4.NFS4_OK
		if neg {
			want = v4.NFS4ERR_DENIED
		}
		c.Expect(want, nc.PutFH(f.Handle), nc.Operation(v4.OP_LOCK, v4.WRITE_LT, false, first, length, true, 0, f.Stateid, 0, c.ID, c.Name))
	}
}

// capture NAME REGEXP sets a variable to the first group that matches in the last output.
func capture(ts *testscript.TestScript, _ bool, args []string) {
	found := regexp.MustCompile("(?m)" + args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
	if found == nil {
		ts.Fatalf("no match for %s", args[1])
	}
	ts.Setenv(args[0], found[1])
}
