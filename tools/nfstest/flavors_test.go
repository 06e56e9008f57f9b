package nfstest

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	mount "github.com/buildbarn/go-xdr/pkg/protocols/mount"
	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"

	"github.com/sheafnas/sheaf/nblade/names"
	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/vldb"
)

func (n *node) demand(flavors ...vldb.Security) {
	n.changeVol0(func(v *vldb.Volume) { v.Exports[0].Security = flavors })
}

// flavorsIn names those of a SECINFO or SECINFO_NO_NAME.
func flavorsIn(reply *nc.Reply) (all string) {
	for _, info := range *nc.Res[[]v4.Secinfo4](reply) {
		if gss, ok := info.(*v4.Secinfo4_RPCSEC_GSS); ok {
			all += fmt.Sprintf("%x/%d ", gss.FlavorInfo.Oid[6:], gss.FlavorInfo.Service)
		} else {
			all += fmt.Sprint(info.GetFlavor(), " ")
		}
	}
	return all
}

func TestWhichOperationSaysWrongSec(t *testing.T) {
	k := startKerberized(t)
	c, root := k.mounted4(1)
	open := c.Walk("/vol1")
	f := c.CreateFile(root, "f")
	k.demand(vldb.Krb5p, vldb.Krb5i)
	put, attrs := nc.PutFH(root), nc.GetAttr(v4.FATTR4_SIZE)
	byName := c.Open(nc.Opening{Owner: "o", Access: forReading, Name: "f"})
	byHandle := c.Open(nc.Opening{Owner: "o", Access: forReading, Claim: &v4.OpenClaim4_CLAIM_FH{}})
	for name, test := range map[string]struct {
		ops  []nc.Op
		want v4.Nfsstat4
		at   int // counted from one
	}{
		"GETATTR":        {[]nc.Op{put, attrs}, v4.NFS4ERR_WRONGSEC, 1},
		"SAVEFH":         {[]nc.Op{put, nc.SaveFH(), attrs}, v4.NFS4ERR_WRONGSEC, 1},
		"READ":           {[]nc.Op{nc.PutFH(f.Handle), nc.Read(f.Stateid, 0, 1)}, v4.NFS4ERR_WRONGSEC, 1},
		"CLOSE":          {[]nc.Op{nc.PutFH(f.Handle), nc.Close(0, f.Stateid)}, v4.NFS4ERR_WRONGSEC, 1},
		"nothing":        {[]nc.Op{put}, v4.NFS4_OK, 1},
		"another handle": {[]nc.Op{put, nc.PutFH(open), attrs}, v4.NFS4_OK, 3},
		"LOOKUP":         {[]nc.Op{put, nc.Lookup("f")}, v4.NFS4ERR_WRONGSEC, 2},
		"LOOKUP of none": {[]nc.Op{put, nc.SaveFH(), nc.Lookup("none")}, v4.NFS4ERR_WRONGSEC, 3},
		"LOOKUPP":        {[]nc.Op{put, nc.Operation(v4.OP_LOOKUPP)}, v4.NFS4ERR_WRONGSEC, 2},
		"the volume":     {[]nc.Op{nc.PutRootFH(), nc.Lookup("vol0")}, v4.NFS4ERR_WRONGSEC, 2},
		"OPEN by name":   {[]nc.Op{put, byName}, v4.NFS4ERR_WRONGSEC, 2},
		"OPEN by handle": {[]nc.Op{nc.PutFH(f.Handle), byHandle}, v4.NFS4ERR_WRONGSEC, 1},
		"RESTOREFH":      {[]nc.Op{put, nc.SaveFH(), nc.PutFH(open), nc.RestoreFH(), attrs}, v4.NFS4ERR_WRONGSEC, 4},
		"RENAME":         {[]nc.Op{put, nc.SaveFH(), nc.PutFH(open), nc.Rename("f", "g")}, v4.NFS4ERR_XDEV, 4},
		"the root":       {[]nc.Op{nc.PutRootFH(), nc.ReadDir(0, [8]byte{}, 4096, v4.FATTR4_RDATTR_ERROR, v4.FATTR4_SIZE)}, v4.NFS4_OK, 2},
		"its sizes":      {[]nc.Op{nc.PutRootFH(), nc.ReadDir(0, [8]byte{}, 4096, v4.FATTR4_SIZE)}, v4.NFS4ERR_ACCESS, 2},
	} {
		reply := c.Do(test.ops...)
		same(t, name, fmt.Sprint(nc.StatusName(reply.Status), " at ", len(reply.Results)-1), fmt.Sprint(nc.StatusName(test.want), " at ", test.at))
	}

	const demanded = "010202/3 010202/2 "
	same(t, "SECINFO of the volume", flavorsIn(c.OK(nc.PutRootFH(), nc.Operation(v4.OP_SECINFO, "vol0"))), demanded)
	same(t, "SECINFO of any name in it", flavorsIn(c.OK(put, nc.Operation(v4.OP_SECINFO, "none"))), demanded)
	same(t, "SECINFO_NO_NAME", flavorsIn(c.OK(put, nc.Operation(v4.OP_SECINFO_NO_NAME, 0))), demanded)
	same(t, "of a volume without demands", flavorsIn(c.OK(nc.PutFH(open), nc.Operation(v4.OP_SECINFO_NO_NAME, 0))), "1 010202/3 010202/2 010202/1 0 ")

	// In NFSv4.0 the handle stays after SECINFO, and opens nothing.
	k.dial4(0).Expect(v4.NFS4ERR_ACCESS, put, nc.Operation(v4.OP_SECINFO, "f"), attrs)
	alice := k.as("alice", 0, nc.Krb5)
	alice.Expect(v4.NFS4ERR_WRONGSEC, put, attrs)
	alice.Protected(nc.Krb5i).OK(put, attrs)
	alice.Protected(nc.Krb5p).Expect(v4.NFS4ERR_NOENT, put, nc.Operation(v4.OP_SECINFO, "none"))
}

func TestWhatNFSv3AnswersBeforeThereIsAContext(t *testing.T) {
	k := startKerberized(t)
	c := k.mounted()
	root := c.mustMount("/vol0")
	four, dir := k.mounted4(0)
	below := v3.NfsFh3{Data: four.OK(nc.PutFH(dir), nc.Mkdir("d", nil), nc.GetFH()).Handle()}
	k.demand(vldb.Krb5p, vldb.Krb5)
	mounted := k.dial(loopback, k.front.Ports().Mount).mount("/vol0/d").(*mount.Mountres3_MNT3_OK).Mountinfo
	same(t, "MNT's flavors", fmt.Sprint(mounted.AuthFlavors), "[390005 390003]")

	sys, alice := k.dial4(0), k.as("alice", 0, nc.Krb5p)
	for name, test := range map[string]struct {
		call nc.Call
		want any
	}{
		"FSINFO of the root":  {c.nfsMessage(&v3.Fsinfo3args{Fsroot: root}), nil},
		"GETATTR of the root": {c.nfsMessage(&v3.Getattr3args{Object: root}), nil},
		"GETATTR below it":    {c.nfsMessage(&v3.Getattr3args{Object: below}), rpcv2.AUTH_TOOWEAK},
		"LOOKUP":              {c.nfsMessage(&v3.Lookup3args{What: v3.Diropargs3{Dir: root, Name: "d"}}), rpcv2.AUTH_TOOWEAK},
		"ACCESS":              {c.nfsMessage(&v3.Access3args{Object: root}), rpcv2.AUTH_TOOWEAK},
	} {
		same(t, name, verdict(sys.Start(test.call)), test.want)
		reply, err := alice.Start(test.call).Record(nc.Patience)
		must(t, err)
		same(t, name+" with krb5p", string(reply[24:28]), "\x00\x00\x00\x00")
	}
}

// The client that retransmits has a new context, since the server has restarted.
func TestARetransmissionIsKnownByItsPrincipalAndPlaintext(t *testing.T) {
	k := startKerberized(t)
	alice := k.as("alice", 0, nc.Krb5p)
	call := alice.Call(nc.PutFH(alice.Walk("/vol0")), nc.Mkdir("d", nil))
	first := alice.Send(call)
	same(t, "the first answer", first.Status, v4.NFS4_OK)
	k.restart()
	same(t, "the second is the same", bytes.Equal(k.as("alice", 0, nc.Krb5p).Send(call).Bytes, first.Bytes), true)
	same(t, "the answer to another principal", k.as("bob", 0, nc.Krb5p).Send(call).Status, v4.NFS4ERR_EXIST)

	alice = k.as("alice", 1, nc.Krb5p).Establish()
	call = alice.Call(nc.PutRootFH(), nc.GetFH())
	first = alice.Send(call)
	same(t, "a slot's second answer is the same", bytes.Equal(alice.Send(call).Bytes, first.Bytes), true)
	same(t, "its answer to another principal", k.as("bob", 1, nc.Krb5p).Send(call).Status, v4.NFS4ERR_SEQ_FALSE_RETRY)
}

func TestAClientsNameBelongsToItsPrincipal(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		k := startKerberized(t)
		long := "host/" + string(bytes.Repeat([]byte("x"), 200))
		c := k.as(long+"1", minor, nc.Krb5i).Establish()
		c.CreateFile(c.Walk("/vol0"), "f")
		for _, other := range []*nc.Client{k.dial4(minor), k.as(long+"2", minor, nc.Krb5i)} {
			if other.Name = c.Name; minor == 0 {
				other.Expect(v4.NFS4ERR_CLID_INUSE, other.SetClientID())
			} else {
				other.Expect(v4.NFS4ERR_CLID_INUSE, other.ExchangeID())
			}
		}
		same(t, "it can be called", k.front.Served()[0].Callback == "up", minor > 0)
	})
}

func TestOnlyTheMachineManagesAProtectedClient(t *testing.T) {
	k := startKerberized(t)
	machine := k.as("host/a", 1, nc.Krb5i)
	exchange := machine.ExchangeID()
	exchange.OpexchangeId.EiaStateProtect = &v4.StateProtect4A_SP4_MACH_CRED{SpaMachOps: v4.StateProtectOps4{
		SpoMustEnforce: nc.Bitmap(int(v4.OP_BACKCHANNEL_CTL)), SpoMustAllow: nc.Bitmap(int(v4.OP_CLOSE), int(v4.OP_OPEN_DOWNGRADE), int(v4.OP_WRITE)),
	}}
	weak := machine.Protected(nc.Krb5)
	weak.Expect(v4.NFS4ERR_INVAL, exchange)
	offer := nc.Res[v4.ExchangeId4resok](machine.OK(exchange))
	granted := offer.EirStateProtect.(*v4.StateProtect4R_SP4_MACH_CRED).SprMachOps
	same(t, "enforced and allowed", fmt.Sprint(nc.Bits(granted.SpoMustEnforce), nc.Bits(granted.SpoMustAllow)), "[40 41 42 43 44 57] [4 21]")
	machine.ID = offer.EirClientid
	weak.Expect(v4.NFS4ERR_WRONG_CRED, machine.CreateSession(offer.EirSequenceid))
	machine.Session = &nc.Session{CreateSession4resok: *nc.Res[v4.CreateSession4resok](machine.OK(machine.CreateSession(offer.EirSequenceid)))}
	machine.OK(nc.ReclaimComplete())

	alice, id := machine.With(k.realm.Ticket("alice", aes256), nc.Krb5p), machine.Session.CsrSessionid
	bind := nc.Operation(v4.OP_BIND_CONN_TO_SESSION, id, 1, false)
	for _, op := range []nc.Op{bind, machine.CreateSession(2), nc.Operation(v4.OP_DESTROY_SESSION, id), nc.Operation(v4.OP_DESTROY_CLIENTID, machine.ID)} {
		for _, c := range []*nc.Client{weak, alice.Bare(), k.dial4(1)} {
			c.Expect(v4.NFS4ERR_WRONG_CRED, op)
		}
	}
	alice.Expect(v4.NFS4ERR_WRONG_CRED, nc.Operation(v4.OP_BACKCHANNEL_CTL, 1, 1, 0))
	weak.Verifier[0]++ // as after a reboot
	weak.Expect(v4.NFS4ERR_WRONG_CRED, weak.ExchangeID())

	alice.Redial().OK(nc.PutRootFH())
	afar := machine.DialFrom(netip.MustParseAddr("127.0.0.2"), netip.AddrPortFrom(loopback, k.front.Ports().NFS))
	afar.On(1).Expect(v4.NFS4ERR_CONN_NOT_BOUND_TO_SESSION, nc.PutRootFH())
	afar.Bare().OK(bind)
	afar.On(2).OK(nc.PutRootFH())

	// The machine gives up what a user has opened, with less than the export demands, and can do no more than that.
	k.demand(vldb.Krb5p)
	_, err := k.Commit(&vldb.MapPrincipal{Principal: vldb.Principal{Name: "alice@" + nc.RealmName, UID: 7, GID: 7}})
	must(t, err)
	root := alice.Walk("/vol0")
	f := alice.OpenFile(root, nc.Opening{Name: "f", Access: forReading, Create: &v4.Createhow4_GUARDED4{Createattrs: nc.Attrs{v4.FATTR4_MODE: 0o600}.Fattr()}})
	f = alice.OpenFile(root, nc.Opening{Name: "f", Owner: f.Owner, Access: forWriting | v4.OPEN4_SHARE_ACCESS_WANT_NO_DELEG, Deny: forWriting})
	put, attrs := nc.PutFH(f.Handle), nc.GetAttr(v4.FATTR4_SIZE)
	f.Stateid = *nc.Res[v4.Stateid4](machine.OK(put, nc.Operation(v4.OP_OPEN_DOWNGRADE, f.Stateid, 0, forReading, 0)))
	machine.Expect(v4.NFS4ERR_WRONGSEC, put, attrs)
	machine.Expect(v4.NFS4ERR_WRONGSEC, put, nc.Read(f.Stateid, 0, 1), nc.Close(0, f.Stateid))
	alice.Protected(nc.Krb5i).Expect(v4.NFS4ERR_WRONGSEC, put, nc.Close(0, f.Stateid))
	machine.OK(put, attrs, nc.Close(0, f.Stateid))
}

func TestWhoAPrincipalIs(t *testing.T) {
	k, dir := startKerberized(t), t.TempDir()
	k.names = names.Config{Passwd: filepath.Join(dir, "passwd"), Group: filepath.Join(dir, "group")}
	must(t, os.WriteFile(k.names.Passwd, []byte("root:x:0:0:::\nalice:x:7:8:::\nhost:x:9:9:::\npc$:x:9:9:::\nalice/admin:x:9:9:::\n"), 0o600))
	must(t, os.WriteFile(k.names.Group, nil, 0o600))
	k.restart()
	made := 0
	whoIs := func(c *nc.Client) string {
		made++
		attrs := c.OK(nc.PutFH(c.Walk("/vol0")), nc.Mkdir(fmt.Sprint(made), nil), nc.GetAttr(v4.FATTR4_OWNER, v4.FATTR4_OWNER_GROUP)).Attrs()
		return fmt.Sprintf("%s:%s", attrs[v4.FATTR4_OWNER], attrs[v4.FATTR4_OWNER_GROUP])
	}
	const nobody = "65534:65534"
	for principal, want := range map[string]string{
		"alice": "7:8", "root": "0:0", "Alice": nobody, "stranger": nobody, "7": nobody, "0": nobody,
		"alice/admin": nobody, "host/a": nobody, "root/a": nobody, "pc$": nobody, "alice@OTHER.TEST": nobody,
	} {
		same(t, principal, whoIs(k.as(principal, 0, nc.Krb5)), want)
	}
	disguised := k.realm.Ticket("alice@OTHER.TEST", aes256)
	disguised.CName.NameString[0] = "alice@" + nc.RealmName
	same(t, "a name that holds a realm", whoIs(k.dial4(0).With(disguised, nc.Krb5)), nobody)

	commit := func(c vldb.Command) {
		_, err := k.Commit(c)
		must(t, err)
	}
	alice, name := k.as("alice", 0, nc.Krb5), "alice@"+nc.RealmName
	commit(&vldb.MapPrincipal{Principal: vldb.Principal{Name: name, GID: 5}})
	same(t, "mapped, in the same context", whoIs(alice), "0:5")
	k.changeVol0(func(v *vldb.Volume) { v.Exports[0].Squash = vldb.SquashRoot })
	same(t, "and squashed", whoIs(alice), "65534:5")
	commit(&vldb.UnmapPrincipal{Name: name})
	same(t, "unmapped", whoIs(alice), "7:8")

	k.kerberos.Realms = []string{"OTHER.TEST"}
	k.restart()
	same(t, "a realm that is listed", whoIs(k.as("alice@OTHER.TEST", 0, nc.Krb5)), "7:8")
	same(t, "the keytab's, which is not", whoIs(k.as("alice", 0, nc.Krb5)), nobody)

	// While the directory is away a user is not taken for anonymous.
	must(t, os.Remove(k.names.Passwd))
	k.as("bob@OTHER.TEST", 0, nc.Krb5).Expect(v4.NFS4ERR_DELAY, nc.PutRootFH(), nc.Lookup("vol0"))
}
