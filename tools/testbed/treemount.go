package testbed

import (
	"errors"
	"math/rand/v2"
	"slices"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"

	"github.com/sheafnas/sheaf/tools/history/tree"
)

// TreeMount is a tree.Mount that sends each call first to a random one of its client's servers.
type TreeMount struct {
	*Client
	// Top is the directory that counts as the root: that of the volume, or of a snapshot.
	Top v3.NfsFh3
}

const strangerID = 1 << 30

var treeOutcomes = map[v3.Nfsstat3]tree.Outcome{
	v3.NFS3ERR_EXIST: tree.Exists, v3.NFS3ERR_NOENT: tree.NotFound, v3.NFS3ERR_NOTEMPTY: tree.NotEmpty,
	v3.NFS3ERR_NOTDIR: tree.NotDir, v3.NFS3ERR_ISDIR: tree.IsDir, v3.NFS3ERR_INVAL: tree.Invalid,
	v3.NFS3ERR_PERM: tree.NotPermitted, v3.NFS3ERR_ACCES: tree.Denied, v3.NFS3ERR_STALE: tree.Stale,
}

// Root implements tree.Mount.
func (m TreeMount) Root() tree.Handle { return tree.Handle(m.Top.Data) }

// Do implements tree.Mount.
func (m TreeMount) Do(r tree.Request) (tree.Answer, error) {
	if m.User = 0; r.Stranger {
		m.User = strangerID
	}
	answer, err := m.do(r)
	if refusal, ok := errors.AsType[StatusError](err); ok && treeOutcomes[v3.Nfsstat3(refusal)] != "" {
		return tree.Answer{Outcome: treeOutcomes[v3.Nfsstat3(refusal)], Entries: answer.Entries}, nil
	}
	answer.Outcome = tree.Done
	return answer, err
}

func (m TreeMount) roam() {
	first := rand.N(len(m.servers))
	m.servers = slices.Concat(m.servers[first:], m.servers[:first])
}

func handleFor(h tree.Handle) v3.NfsFh3 { return v3.NfsFh3{Data: []byte(h)} }

func treeAttr(attr v3.PostOpAttr) tree.Attr {
	given, ok := attr.(*v3.PostOpAttr_TRUE)
	if !ok {
		return tree.Attr{File: tree.Some}
	}
	a := &given.Attributes
	return tree.Attr{File: tree.File(a.Uid + 1), IsDir: a.Type == v3.NF3DIR, Mode: uint16(a.Mode), Links: a.Nlink}
}

func treeEntry(name string, handle v3.PostOpFh3, attr v3.PostOpAttr) tree.Entry {
	if given, ok := handle.(*v3.PostOpFh3_TRUE); ok {
		return tree.Entry{Name: name, Handle: tree.Handle(given.Handle.Data), Attr: treeAttr(attr)}
	}
	return tree.Entry{Name: name, Attr: treeAttr(nil)}
}

func showing(attrs ...v3.PostOpAttr) (answer tree.Answer) {
	for _, attr := range attrs {
		answer.Attrs = append(answer.Attrs, treeAttr(attr))
	}
	return answer
}

func naming(name string, handle v3.PostOpFh3, attr, dir v3.PostOpAttr, err error) (tree.Answer, error) {
	answer := showing(dir)
	if err == nil {
		answer.Entries = []tree.Entry{treeEntry(name, handle, attr)}
	}
	return answer, err
}

func (m TreeMount) do(r tree.Request) (tree.Answer, error) {
	m.roam()
	c, at, attr := m.Client, v3.Diropargs3{Dir: handleFor(r.Dir), Name: r.Name}, onlySize(&v3.SetSize3_default{})
	if attr.Mode = (&v3.SetMode3_TRUE{Mode: uint32(r.Mode)}); r.Owner != 0 {
		attr.Uid = &v3.SetUid3_TRUE{Uid: r.Owner}
	}
	switch r.Kind {
	case tree.Mkdir:
		res, err := ask[v3.Mkdir3res_NFS3_OK](c, Mkdir, &v3.Mkdir3args{Where: at, Attributes: attr}, v3.ReadMkdir3res)
		return naming(r.Name, res.Resok.Obj, res.Resok.ObjAttributes, res.Resok.DirWcc.After, err)
	case tree.Create:
		res, err := ask[v3.Create3res_NFS3_OK](c, Create, &v3.Create3args{Where: at, How: &v3.Createhow3_GUARDED{ObjAttributes: attr}}, v3.ReadCreate3res)
		return naming(r.Name, res.Resok.Obj, res.Resok.ObjAttributes, res.Resok.DirWcc.After, err)
	case tree.Lookup:
		res, err := ask[v3.Lookup3res_NFS3_OK](c, Lookup, &v3.Lookup3args{What: at}, v3.ReadLookup3res)
		return naming(r.Name, &v3.PostOpFh3_TRUE{Handle: res.Resok.Object}, res.Resok.ObjAttributes, res.Resok.DirAttributes, err)
	case tree.Link:
		res, err := ask[v3.Link3res_NFS3_OK](c, Link, &v3.Link3args{File: handleFor(r.File), Link: at}, v3.ReadLink3res)
		return showing(res.Resok.FileAttributes, res.Resok.LinkdirWcc.After), err
	case tree.Remove:
		res, err := ask[v3.Remove3res_NFS3_OK](c, Remove, &v3.Remove3args{Object: at}, v3.ReadRemove3res)
		return showing(res.Resok.DirWcc.After), err
	case tree.Rmdir:
		res, err := ask[v3.Rmdir3res_NFS3_OK](c, Rmdir, &v3.Rmdir3args{Object: at}, v3.ReadRmdir3res)
		return showing(res.Resok.DirWcc.After), err
	case tree.Rename:
		res, err := ask[v3.Rename3res_NFS3_OK](c, Rename, &v3.Rename3args{From: at, To: v3.Diropargs3{Dir: handleFor(r.ToDir), Name: r.To}}, v3.ReadRename3res)
		return showing(res.Resok.FromdirWcc.After, res.Resok.TodirWcc.After), err
	case tree.Chmod:
		args := &v3.Setattr3args{Object: handleFor(r.File), NewAttributes: attr, Guard: &v3.Sattrguard3_FALSE{}}
		res, err := ask[v3.Setattr3res_NFS3_OK](c, SetAttr, args, v3.ReadSetattr3res)
		return showing(res.Resok.ObjWcc.After), err
	case tree.GetAttr:
		attrs, err := c.GetAttr(handleFor(r.File))
		return showing(&v3.PostOpAttr_TRUE{Attributes: attrs}), err
	default:
		return m.list(at.Dir)
	}
}

func (m TreeMount) list(dir v3.NfsFh3) (answer tree.Answer, _ error) {
	size := []uint32{8 << 10, 128 << 10}[rand.N(2)]
	for args := (v3.Readdirplus3args{Dir: dir, Dircount: size, Maxcount: size}); ; m.roam() {
		res, err := ask[v3.Readdirplus3res_NFS3_OK](m.Client, ReadDirPlus, &args, v3.ReadReaddirplus3res)
		for e := res.Resok.Reply.Entries; e != nil; e = e.Nextentry {
			answer.Entries, args.Cookie = append(answer.Entries, treeEntry(e.Name, e.NameHandle, e.NameAttributes)), e.Cookie
		}
		if args.Cookieverf = res.Resok.Cookieverf; err != nil || res.Resok.Reply.Eof {
			return answer, err
		}
	}
}

// Used returns the bytes and the inodes that the volume has in use.
func (c *Client) Used() (bytes, files uint64, err error) {
	res, err := ask[v3.Fsstat3res_NFS3_OK](c, FSStat, &v3.Fsstat3args{Fsroot: c.Root}, v3.ReadFsstat3res)
	return res.Resok.Tbytes - res.Resok.Fbytes, res.Resok.Tfiles - res.Resok.Ffiles, err
}
