package nfstest

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"testing"
	"time"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/sheafnas/sheaf/cf"
	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	rquotaProgram              = 100011
	ofUser, ofGroup, ofProject = 0, 1, 2
	noQuota, notYours          = "[2]", "[3]"
)

// rquota returns the words of an answer, as text.
func (c *client) rquota(version, procedure uint32, args ...any) string {
	var words []uint32
	for res := c.call(rquotaProgram, version, procedure, nc.XDR(args...)); len(res) > 0; res = res[4:] {
		words = append(words, binary.BigEndian.Uint32(res))
	}
	return fmt.Sprint(words)
}

// withQuotas gives user 7 and group 8 limits, and 64 KiB in a file.
func withQuotas(t *testing.T) (n *node, root *client, file v3.NfsFh3) {
	n = startNode(t)
	root = n.mounted()
	same(t, "before any rule", root.rquota(1, 1, "/vol0", 7), noQuota)
	file = root.as(7, 8).create(root.mkdir(root.root, "home", 0o777), "file", 0o644)
	root.write(file, 0, make([]byte, 64<<10))
	for key, limits := range map[cf.QuotaKey]cf.QuotaLimits{
		{Kind: cf.UserQuota, ID: 7}:  {SoftBytes: 1 << 20, HardBytes: 2 << 20, SoftFiles: 3, HardFiles: 4},
		{Kind: cf.GroupQuota, ID: 8}: {HardBytes: 5 << 40, HardFiles: 1 << 40},
	} {
		_, err := n.Commit(&vldb.SetQuota{Volume: 1, Key: key, Limits: limits})
		must(t, err)
	}
	for deadline := time.Now().Add(patience); root.rquota(1, 1, "/vol0", 7) != figuresOf7; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("user 7 has %s, want %s", root.rquota(1, 1, "/vol0", 7), figuresOf7)
		}
	}
	return n, root, file
}

const (
	figuresOf7 = "[1 1024 1 2048 1024 64 4 3 1 0 0]"
	// 5 TiB needs blocks of 2 KiB, and files have no such scale.
	figuresOf8 = "[1 2048 1 2684354560 0 32 4294967295 0 1 0 0]"
)

func TestRQUOTATellsEachCallerOnlyItsOwn(t *testing.T) {
	n, root, _ := withQuotas(t)
	own, other := root.as(7, 1, 8), root.as(9, 9)
	for _, path := range []string{"/vol0", "vol0", "/vol0/home/", "//vol0/gone"} {
		same(t, path, own.rquota(2, 1, path, ofUser, 7), figuresOf7)
	}
	same(t, "GETACTIVEQUOTA", own.rquota(1, 2, "/vol0", 7), figuresOf7)
	same(t, "its group", own.rquota(2, 1, "/vol0", ofGroup, 8), figuresOf8)
	same(t, "root asks for a group", root.rquota(2, 2, "/vol0", ofGroup, 8), figuresOf8)
	same(t, "another user", other.rquota(1, 1, "/vol0", 7), notYours)
	same(t, "another group", other.rquota(2, 1, "/vol0", ofGroup, 8), notYours)
	same(t, "another's tree", other.rquota(2, 1, "/vol0", ofProject, 1), notYours)
	same(t, "no such tree", root.rquota(2, 1, "/vol0", ofProject, 1), noQuota)
	same(t, "no such type", root.rquota(2, 1, "/vol0", 3, 1), noQuota)
	same(t, "no such volume", root.rquota(1, 1, "/vol9", 7), noQuota)
	same(t, "the NFSv4 root", root.rquota(1, 1, "/", 7), noQuota)
	same(t, "SETQUOTA", root.rquota(2, 3, 0, "/vol0", 7, ofUser, 0, 0, 0, 0, 0, 0, 0, 0), notYours)

	under := func(change func(*vldb.ExportRule)) {
		rule := vldb.ExportRule{Clients: allLoopback, Squash: vldb.SquashNone, AnonUID: vldb.Nobody, AnonGID: vldb.Nobody}
		change(&rule)
		n.changeVol0(func(v *vldb.Volume) { v.Exports = []vldb.ExportRule{rule} })
	}
	under(func(r *vldb.ExportRule) { r.Squash = vldb.SquashRoot })
	same(t, "squashed root", root.rquota(1, 1, "/vol0", 7), notYours)
	under(func(r *vldb.ExportRule) { r.Squash, r.AnonUID = vldb.SquashAll, 7 })
	same(t, "one who is squashed to 7", other.rquota(1, 1, "/vol0", 9), figuresOf7)
	for name, change := range map[string]func(*vldb.ExportRule){
		"another network": func(r *vldb.ExportRule) { r.Clients = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")} },
		"reserved ports":  func(r *vldb.ExportRule) { r.ReservedPorts = true },
		"mutual TLS":      func(r *vldb.ExportRule) { r.TLS = vldb.TLSMutual },
		"Kerberos":        func(r *vldb.ExportRule) { r.Security = []vldb.Security{vldb.Krb5} },
	} {
		under(change)
		same(t, name, own.rquota(1, 1, "/vol0", 7), notYours)
	}
}

func TestQuotaAttributesGoByTheQuotasThatTheCallerMaySee(t *testing.T) {
	n, _, file := withQuotas(t)
	c, _ := n.mounted4(1)
	get := nc.GetAttr(v4.FATTR4_QUOTA_AVAIL_HARD, v4.FATTR4_QUOTA_AVAIL_SOFT, v4.FATTR4_QUOTA_USED, v4.FATTR4_SPACE_AVAIL)
	attrs := c.OK(nc.PutFH(file.Data), get).Attrs()
	same(t, "hard", attrs[v4.FATTR4_QUOTA_AVAIL_HARD], any(uint64(2<<20-64<<10)))
	same(t, "soft", attrs[v4.FATTR4_QUOTA_AVAIL_SOFT], any(uint64(1<<20-64<<10)))
	same(t, "used", attrs[v4.FATTR4_QUOTA_USED], any(uint64(64<<10)))
	attrs = c.As(9, 9).OK(nc.PutFH(file.Data), get).Attrs()
	same(t, "for a stranger, who gets the volume's", attrs[v4.FATTR4_QUOTA_AVAIL_HARD].(uint64) > 2<<20, true)
}
