package nfstest

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/buildbarn/go-xdr/pkg/protocols/mount"
	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"

	"github.com/sheafnas/sheaf/vldb"
)

const (
	procDump    = 2
	procUmnt    = 3
	procUmntAll = 4
	procExport  = 5
)

func (c *client) mounts() (list []string) {
	for m := decodeAll(c.t, mount.ReadMountlist, c.call(mountProgram, 3, procDump, nil)); m != nil; m = m.MlNext {
		list = append(list, m.MlHostname+":"+m.MlDirectory)
	}
	return list
}

func TestMountPaths(t *testing.T) {
	n := startNode(t)
	c := n.mounted()
	b := c.mkdir(c.mkdir(c.root, "a", 0o700), "b", 0o755)
	c.create(c.root, "file", 0o644)
	c.expect(v3.NFS3_OK, &v3.Symlink3args{Where: in(c.root, "link"), Symlink: v3.Symlinkdata3{SymlinkAttributes: noAttrs(), SymlinkData: "a"}})

	m := n.dial(loopback, n.front.Ports().Mount)
	for path, want := range map[string]v3.NfsFh3{
		"vol0": c.root, "//vol0/": c.root, "/vol0/../..": c.root, "/vol0/a/b": b, "vol0//a/./b/../b//": b,
	} {
		same(t, path, string(m.mustMount(path).Data), string(want.Data))
	}
	for path, want := range map[string]mount.Mountstat3{
		"": mount.MNT3ERR_NOENT, "/": mount.MNT3ERR_NOENT, "/vol9": mount.MNT3ERR_NOENT, "/vol0/../vol1": mount.MNT3ERR_NOENT,
		"/vol0/file": mount.MNT3ERR_NOTDIR, "/vol0/link/b": mount.MNT3ERR_NOTDIR,
		"/vol0/" + strings.Repeat("n", 256): mount.MNT3ERR_NAMETOOLONG, "/vol0" + strings.Repeat("/", 1020): mount.MNT3ERR_NAMETOOLONG,
	} {
		same(t, path, m.mount(path).GetFhsStatus(), want)
	}
	same(t, "without search permission", m.as(1, 1).mount("/vol0/a/b").GetFhsStatus(), mount.MNT3ERR_ACCES)
}

func TestMountOverUDP(t *testing.T) {
	n := startNode(t)
	c := n.mounted()
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(loopback, n.front.Ports().Mount)))
	must(t, err)
	defer conn.Close()
	must(t, conn.SetDeadline(time.Now().Add(patience)))
	_, err = conn.Write(c.message(mountProgram, 3, 1, pathArg("/vol0")))
	must(t, err)
	reply := make([]byte, 2048)
	length, err := conn.Read(reply)
	must(t, err)
	_, results := accepted(t, reply[:length])
	same(t, "handle", string(decodeAll(t, mount.ReadMountres3, results).(*mount.Mountres3_MNT3_OK).Mountinfo.Fhandle), string(c.root.Data))
}

func TestTableOfMounts(t *testing.T) {
	n := startNode(t)
	c, other := n.mounted(), n.dial(netip.MustParseAddr("127.0.0.2"), n.front.Ports().Mount)
	c.mustMount("vol0/")
	c.mustMount("/vol1")
	c.mount("/missing")
	other.mustMount("/vol0")
	same(t, "mounted", fmt.Sprint(c.mounts()), "[127.0.0.1:/vol0 127.0.0.1:/vol1 127.0.0.2:/vol0]")
	c.call(mountProgram, 1, procUmnt, pathArg("/vol0/"))
	same(t, "after UMNT", fmt.Sprint(c.mounts()), "[127.0.0.1:/vol1 127.0.0.2:/vol0]")
	c.call(mountProgram, 3, procUmntAll, nil)
	same(t, "after UMNTALL", fmt.Sprint(c.mounts()), "[127.0.0.2:/vol0]")

	for i := range 100 {
		c.mustMount("/vol0" + strings.Repeat("/..", i))
	}
	same(t, "after one client's flood", len(c.mounts()), 1+64)
	for client := range 15 {
		c := n.dial(netip.AddrFrom4([4]byte{127, 100, 100, byte(100 + client)}), n.front.Ports().Mount)
		for i := range 64 {
			c.mustMount("/vol0" + strings.Repeat("/..", 339-i))
		}
	}
	same(t, "after many clients' floods", len(c.mounts()), 900)
}

func TestListOfExports(t *testing.T) {
	n := startNode(t)
	c := n.mounted()
	exports := func(version uint32) (text string) {
		for e := decodeAll(t, mount.ReadExports, c.call(mountProgram, version, procExport, nil)); e != nil; e = e.ExNext {
			text += e.ExDir
			for g := e.ExGroups; g != nil; g = g.GrNext {
				text += " " + g.GrName
			}
			text += ";"
		}
		return text
	}
	for _, version := range []uint32{1, 2, 3} {
		same(t, "exports", exports(version), "/vol0 127.0.0.0/8 ::1/128;/vol1 127.0.0.0/8 ::1/128;")
	}
	// An empty list of clients would read as "everyone".
	n.changeVol0(func(v *vldb.Volume) { v.Exports = nil })
	same(t, "exports", exports(3), "/vol1 127.0.0.0/8 ::1/128;")
	how, _ := c.try(mountProgram, 1, 1, pathArg("/vol1"))
	same(t, "MNT for NFSv2", how.GetStat(), rpcv2.PROC_UNAVAIL)
}
