package accesstable

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/tools/testbed"
)

var anonymous v4.Stateid4

// nfs4 is one client of a minor version, at every node.
type nfs4 struct {
	t       testing.TB
	minor   uint32
	servers []netip.AddrPort
	first   []*nc.Client // by node
	clients map[route]*nc.Client
	opens   map[openKey]*nc.File
	scratch map[*host][]byte
	owners  int
}

type openKey struct {
	handle string
	node   int
}

func newNFS4(t testing.TB, cluster *testbed.Cluster, minor uint32, scratch map[*host][]byte) *nfs4 {
	d := &nfs4{t: t, minor: minor, clients: map[route]*nc.Client{}, opens: map[openKey]*nc.File{}, scratch: scratch}
	for i, address := range cluster.Addresses() {
		d.servers = append(d.servers, netip.AddrPortFrom(netip.MustParseAddr(address), 2049))
		c := nc.Dial(t, d.servers[i], minor)
		if d.first = append(d.first, c); minor > 0 {
			c.Name, c.Cache = d.first[0].Name, false // one name, as a data server requires
			c.Establish()
			continue
		}
		set := c.SetClientID()
		set.Opsetclientid.Callback.CbLocation = v4.Netaddr4{} // so that it gets no delegation
		offer := nc.Res[v4.Setclientid4resok](c.OK(set))
		c.OK(nc.ConfirmClientID(offer.Clientid, offer.SetclientidConfirm))
		c.ID = offer.Clientid
	}
	return d
}

func (d *nfs4) as(who *caller, node int) *nc.Client {
	way := route{who.host, node}
	if d.clients[way] == nil {
		d.clients[way] = d.first[node].DialFrom(who.host.address, d.servers[node])
	}
	return d.clients[way].As(who.user, who.user, who.groups...)
}

func (d *nfs4) do(who *caller, node int, ops ...nc.Op) *nc.Reply {
	for deadline := time.Now().Add(nc.Patience); ; time.Sleep(retryPause) {
		if reply := d.as(who, node).Do(ops...); reply.Status != v4.NFS4ERR_DELAY || time.Now().After(deadline) {
			return reply
		}
	}
}

// try returns nil unless the operations on the object were served.
func (d *nfs4) try(tr *trial, name string, r right, ops ...nc.Op) *nc.Reply {
	if reply := d.do(tr.caller, tr.node, append([]nc.Op{nc.PutFH(tr.handle)}, ops...)...); tr.judge(name, r, reply.Status) {
		return reply
	}
	return nil
}

// opening returns where to open the file, and how: by name in NFSv4.0, and else by its handle alone.
func (d *nfs4) opening(tr *trial, access uint32) ([]byte, nc.Opening) {
	d.owners++
	o := nc.Opening{Owner: fmt.Sprint(d.owners), Access: access, Name: tr.name()}
	if d.minor == 0 {
		return tr.parent, o
	}
	o.Access, o.Claim = access|v4.OPEN4_SHARE_ACCESS_WANT_NO_DELEG, &v4.OpenClaim4_CLAIM_FH{}
	return tr.handle, o
}

// held returns the stateid of an open that is made once and kept.
func (d *nfs4) held(tr *trial) v4.Stateid4 {
	key := openKey{string(tr.handle), tr.node}
	if d.opens[key] == nil {
		access := map[bool]uint32{false: v4.OPEN4_SHARE_ACCESS_BOTH, true: v4.OPEN4_SHARE_ACCESS_READ}[tr.inSnapshot]
		d.opens[key] = d.as(tr.opener, tr.node).OpenFile(d.opening(tr, access))
	}
	return d.opens[key].Stateid
}

func (d *nfs4) look(tr *trial) {
	d.try(tr, "GETATTR", toSee, nc.GetAttr(v4.FATTR4_SIZE, v4.FATTR4_MODE))
	d.try(tr, "LOOKUP of it", toSee, nc.PutFH(tr.parent), nc.Lookup(tr.name()))
	if reply := d.try(tr, "ACCESS", toSee, nc.Operation(v4.OP_ACCESS, 0x3f)); reply != nil {
		tr.judgeAccess(nc.Res[v4.Access4resok](reply).Access)
	}
	if tr.object.isDir {
		for _, name := range victims(tr.object, idle) {
			d.try(tr, "LOOKUP", toSearch, nc.Lookup(name))
		}
		tr.judge("LOOKUP of an absent name", toSearch, unlessAbsent(d.do(tr.caller, tr.node, nc.PutFH(tr.handle), nc.Lookup("absent")).Status))
		return
	}
	for stripe := range uint64(stripes) {
		if reply := d.try(tr, "READ", toRead, nc.Read(d.held(tr), stripe*stripeWidth, recordSize)); reply != nil {
			tr.judgeData("READ", stripe, nc.Res[v4.Read4resok](reply).Data)
		}
	}
}

func (d *nfs4) use(tr *trial) {
	d.try(tr, "GETATTR of the ACL", toSee, nc.GetAttr(v4.FATTR4_ACL))
	d.try(tr, "NVERIFY", toSee, nc.Operation(v4.OP_NVERIFY, nc.Attrs{v4.FATTR4_SIZE: uint64(1)}.Fattr()))
	tr.agrees("READDIR shows it", toSee, d.shows(tr, tr.parent, tr.name()))
	d.try(tr, "SETATTR of a time", toOwn, nc.SetAttr(anonymous, nc.Attrs{v4.FATTR4_TIME_MODIFY_SET: nc.Raw(nc.XDR(1, int64(1_000_000), 0))}))
	if !tr.may(toOwn) {
		d.try(tr, "SETATTR of the mode", toOwn, nc.SetAttr(anonymous, nc.Attrs{v4.FATTR4_MODE: 0o777}))
		d.try(tr, "SETATTR of the ACL", toOwn, nc.SetAttr(anonymous, nc.Attrs{v4.FATTR4_ACL: nfs4ACL("A::EVERYONE@:rwax")}))
		d.try(tr, "SETATTR of the owner", toOwn, nc.SetAttr(anonymous, nc.Attrs{v4.FATTR4_OWNER: "1006"}))
	}
	if tr.object.isDir {
		d.useDirectory(tr)
		return
	}
	d.tryOpen(tr, "OPEN to read", toOpenToRead, v4.OPEN4_SHARE_ACCESS_READ)
	d.tryOpen(tr, "OPEN to write", toOpenToWrite, v4.OPEN4_SHARE_ACCESS_WRITE)
	d.try(tr, "READ without an open", toRead, nc.Read(anonymous, stripeWidth, recordSize))
	d.try(tr, "WRITE without an open", toWrite, nc.Write(anonymous, tr.target(1), scribble))
	if d.try(tr, "SETATTR of the size", toWrite, nc.SetAttr(anonymous, nc.Attrs{v4.FATTR4_SIZE: tr.toCut()})); !tr.inSnapshot {
		for stripe := range uint64(stripes) {
			d.try(tr, "WRITE", toWrite, nc.Write(d.held(tr), tr.target(stripe), scribble))
		}
	}
	if d.minor == 2 {
		d.useRanges(tr)
	}
}

func (d *nfs4) tryOpen(tr *trial, name string, r right, access uint32) {
	at, o := d.opening(tr, access)
	reply := d.try(tr, name, r, nc.PutFH(at), d.as(tr.caller, tr.node).Open(o))
	if reply == nil {
		return
	}
	opened, c := nc.Res[v4.Open4resok](reply), d.as(tr.caller, tr.node)
	f := &nc.File{Handle: tr.handle, Open4resok: *opened, Seqid: 1}
	if opened.Rflags&v4.OPEN4_RESULT_CONFIRM != 0 {
		f.Stateid, f.Seqid = *nc.Res[v4.Stateid4](c.OK(nc.PutFH(tr.handle), nc.Operation(v4.OP_OPEN_CONFIRM, f.Stateid, 1))), 2
	}
	c.CloseFile(f)
}

// useRanges has the operations of NFSv4.2, each on a stripe away from the file's home.
func (d *nfs4) useRanges(tr *trial) {
	const away, hole = uint64(stripeWidth), uint64(stripeWidth + 8192)
	d.try(tr, "READ_PLUS", toRead, nc.Operation(v4.OP_READ_PLUS, anonymous, away, recordSize))
	d.try(tr, "SEEK", toRead, nc.Operation(v4.OP_SEEK, anonymous, away, v4.NFS4_CONTENT_HOLE))
	d.try(tr, "ALLOCATE", toWrite, nc.Operation(v4.OP_ALLOCATE, anonymous, hole, uint64(4096)))
	d.try(tr, "DEALLOCATE", toWrite, nc.Operation(v4.OP_DEALLOCATE, anonymous, hole, uint64(4096)))
	d.try(tr, "LISTXATTRS", toSee, nc.ListXattrs(0, 4096))
	d.try(tr, "GETXATTR", toReadByMode, nc.GetXattr(xattrName))
	if tr.may(toSee) || !tr.may(toWrite) { // for the others, the table does not say whether the mode would allow it
		d.try(tr, "SETXATTR", toOpenToWrite, nc.SetXattr(nc.XattrEither, xattrName, []byte("text")))
	}
	h := tr.caller.host
	if scratch := d.scratch[h]; scratch != nil && h.volume == tr.object.volume {
		d.try(tr, "COPY from it", toRead, nc.SaveFH(), nc.PutFH(scratch), nc.Operation(v4.OP_COPY, anonymous, anonymous, away, uint64(0), uint64(recordSize), true, true, 0))
		d.try(tr, "CLONE from it", toRead, nc.SaveFH(), nc.PutFH(scratch), nc.Operation(v4.OP_CLONE, anonymous, anonymous, uint64(0), uint64(0), uint64(0)))
	}
}

func (d *nfs4) useDirectory(tr *trial) {
	d.try(tr, "READDIR", toList, nc.ReadDir(0, [8]byte{}, 4096))
	if shown := d.shows(tr, tr.handle, keptName); shown != (tr.may(toList) && tr.may(toSearch)) {
		tr.fail("READDIR shows the attributes of a file in it: %v", shown)
	}
	tidy := func(ops ...nc.Op) { d.as(keeper, tr.node).OK(append([]nc.Op{nc.PutFH(tr.handle)}, ops...)...) }
	for _, victim := range victims(tr.object, fmt.Sprint("v4.", d.minor)) {
		name := victim + "-new"
		if d.try(tr, "CREATE", toAdd, makeFIFO(name)) != nil {
			tidy(nc.Remove(name))
		}
		if !tr.may(toAdd) {
			_, o := d.opening(tr, v4.OPEN4_SHARE_ACCESS_WRITE)
			o.Name, o.Claim, o.Create = name, nil, &v4.Createhow4_GUARDED4{}
			d.try(tr, "OPEN to create", toAdd, d.as(tr.caller, tr.node).Open(o))
		}
		if !tr.may(toDelete) {
			d.try(tr, "RENAME", toDelete, nc.SaveFH(), nc.Rename(victim, name))
		}
		if d.try(tr, "REMOVE", toDelete, nc.Remove(victim)) != nil {
			tidy(nc.Lookup(keptName), nc.SaveFH(), nc.PutFH(tr.handle), nc.Link(victim))
		}
	}
}

// shows reports whether a listing has the size or the handle of a name.
func (d *nfs4) shows(tr *trial, dir []byte, name string) bool {
	for cookie, verifier := uint64(0), [8]byte{}; ; {
		reply := d.do(tr.caller, tr.node, nc.PutFH(dir), nc.ReadDir(cookie, verifier, 1<<16, v4.FATTR4_SIZE, v4.FATTR4_RDATTR_ERROR, v4.FATTR4_FILEHANDLE))
		if reply.Status != v4.NFS4_OK {
			return false
		}
		page := reply.Results[len(reply.Results)-1].Value.(nc.Listing)
		for _, e := range page.Entries {
			if cookie, verifier = e.Cookie, page.Verifier; e.Name == name {
				attrs := nc.DecodeAttrs(d.t, e.Attrs)
				return attrs[v4.FATTR4_SIZE] != nil || attrs[v4.FATTR4_FILEHANDLE] != nil
			}
		}
		if page.EOF {
			return false
		}
	}
}
