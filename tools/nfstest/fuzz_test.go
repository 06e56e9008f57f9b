package nfstest

import (
	"bytes"
	"strings"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/mount"
	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
)

// A fuzzer cannot make a handle's tag, so its input names files by placeholders.
func placeholder(letter string) v3.NfsFh3 { return v3.NfsFh3{Data: []byte(strings.Repeat(letter, 40))} }

// survives makes a call that may be garbage, but must not fail in the server,
// which is what a panic becomes. It returns nil for garbage.
func (c *client) survives(t *testing.T, program, procedure uint32, args []byte) []byte {
	c.t = t
	how, results := c.try(program, 3, procedure, args[:min(len(args), 1<<20)])
	if how.GetStat() == rpcv2.GARBAGE_ARGS {
		return nil
	}
	same(t, "RPC status", how.GetStat(), rpcv2.SUCCESS)
	return results
}

func FuzzNFS3(f *testing.F) {
	dir, file := placeholder("D"), placeholder("F")
	attrs := withMode(0o7777)
	attrs.Size, attrs.Mtime = &v3.SetSize3_TRUE{Size: 5000}, &v3.SetMtime_SET_TO_CLIENT_TIME{}
	for _, args := range append(everyProcedure(dir, file),
		&v3.Setattr3args{Object: file, NewAttributes: attrs, Guard: &v3.Sattrguard3_TRUE{}},
		setArgs(file, attrs),
		&v3.Create3args{Where: in(dir, "f"), How: &v3.Createhow3_UNCHECKED{ObjAttributes: attrs}},
		&v3.Create3args{Where: in(dir, "x"), How: &v3.Createhow3_EXCLUSIVE{}},
		&v3.Mknod3args{Where: in(dir, "c"), What: &v3.Mknoddata3_NF3CHR{Device: v3.Devicedata3{DevAttributes: attrs}}},
	) {
		f.Add(uint8(numberOf(args)-1), encode(f, args))
	}
	c := startNode(f).mounted()
	withHandles := strings.NewReplacer(string(dir.Data), string(c.root.Data), string(file.Data), string(c.create(c.root, "f", 0o644).Data))
	f.Fuzz(func(t *testing.T, choice uint8, args []byte) {
		number := 1 + uint32(choice)%21
		results := c.survives(t, nfsProgram, number, []byte(withHandles.Replace(string(args))))
		if results == nil {
			return
		}
		res, n, err := procedures[number].read(bytes.NewReader(results))
		if err != nil && strings.Contains(err.Error(), "ASCII") {
			return // names are bytes, which this codec does not allow
		}
		if err != nil || int(n) != len(results) || res.GetStatus() == v3.NFS3ERR_IO {
			t.Fatalf("procedure %d answered %x: %v", number, results, err)
		}
	})
}

func FuzzMount(f *testing.F) {
	for _, path := range []string{"/vol0", "vol1//", "/vol0/a/../a/f", ""} {
		f.Add(uint8(1), pathArg(path))
		f.Add(uint8(procUmnt), pathArg(path))
	}
	for _, procedure := range []uint8{0, procDump, procUmntAll, procExport} {
		f.Add(procedure, []byte{})
	}
	c := startNode(f).mounted()
	c.create(c.mkdir(c.root, "a", 0o755), "f", 0o644)
	f.Fuzz(func(t *testing.T, choice uint8, args []byte) {
		results := c.survives(t, mountProgram, uint32(choice%6), args)
		if choice%6 == 1 && results != nil && decodeAll(t, mount.ReadMountres3, results).GetFhsStatus() == mount.MNT3ERR_IO {
			t.Fatal("MNT failed in the server")
		}
	})
}
