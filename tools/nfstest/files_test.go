package nfstest

import (
	"io"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
)

// Short forms of the calls that tests make most.

func noAttrs() v3.Sattr3 {
	return v3.Sattr3{
		Mode: &v3.SetMode3_default{}, Uid: &v3.SetUid3_default{}, Gid: &v3.SetGid3_default{},
		Size: &v3.SetSize3_default{}, Atime: &v3.SetAtime_default{}, Mtime: &v3.SetMtime_default{},
	}
}

func withMode(mode uint32) v3.Sattr3 {
	attrs := noAttrs()
	attrs.Mode = &v3.SetMode3_TRUE{Mode: mode}
	return attrs
}

func in(dir v3.NfsFh3, name string) v3.Diropargs3 { return v3.Diropargs3{Dir: dir, Name: name} }

func attrsOf(post v3.PostOpAttr) v3.Fattr3 { return post.(*v3.PostOpAttr_TRUE).Attributes }
func handleOf(post v3.PostOpFh3) v3.NfsFh3 { return post.(*v3.PostOpFh3_TRUE).Handle }

func createArgs(dir v3.NfsFh3, name string, mode uint32) *v3.Create3args {
	return &v3.Create3args{Where: in(dir, name), How: &v3.Createhow3_GUARDED{ObjAttributes: withMode(mode)}}
}

func writeArgs(file v3.NfsFh3, offset uint64, data []byte) *v3.Write3args {
	return &v3.Write3args{File: file, Offset: offset, Count: uint32(len(data)), Stable: v3.UNSTABLE, Data: data}
}

func setArgs(file v3.NfsFh3, attrs v3.Sattr3) *v3.Setattr3args {
	return &v3.Setattr3args{Object: file, NewAttributes: attrs, Guard: &v3.Sattrguard3_FALSE{}}
}

func (c *client) create(dir v3.NfsFh3, name string, mode uint32) v3.NfsFh3 {
	c.t.Helper()
	return handleOf(ok[v3.Create3res_NFS3_OK](c, createArgs(dir, name, mode)).Resok.Obj)
}

func (c *client) mkdir(dir v3.NfsFh3, name string, mode uint32) v3.NfsFh3 {
	c.t.Helper()
	return handleOf(ok[v3.Mkdir3res_NFS3_OK](c, &v3.Mkdir3args{Where: in(dir, name), Attributes: withMode(mode)}).Resok.Obj)
}

func (c *client) stat(file v3.NfsFh3) v3.Fattr3 {
	c.t.Helper()
	return ok[v3.Getattr3res_NFS3_OK](c, &v3.Getattr3args{Object: file}).Resok.ObjAttributes
}

func (c *client) write(file v3.NfsFh3, offset uint64, data []byte) v3.Write3resok {
	c.t.Helper()
	return ok[v3.Write3res_NFS3_OK](c, writeArgs(file, offset, data)).Resok
}

func (c *client) read(file v3.NfsFh3, offset uint64, count uint32) v3.Read3resok {
	c.t.Helper()
	return ok[v3.Read3res_NFS3_OK](c, &v3.Read3args{File: file, Offset: offset, Count: count}).Resok
}

func (c *client) access(file v3.NfsFh3, asked uint32) uint32 {
	c.t.Helper()
	return ok[v3.Access3res_NFS3_OK](c, &v3.Access3args{Object: file, Access: asked}).Resok.Access
}

// queries is one call of each procedure that changes nothing.
func queries(dir, file v3.NfsFh3) []io.WriterTo {
	return []io.WriterTo{
		&v3.Getattr3args{Object: file},
		&v3.Lookup3args{What: in(dir, "f")},
		&v3.Access3args{Object: file, Access: 63},
		&v3.Readlink3args{Symlink: file},
		&v3.Read3args{File: file, Count: 4096},
		&v3.Readdir3args{Dir: dir, Count: 4096},
		&v3.Readdirplus3args{Dir: dir, Dircount: 4096, Maxcount: 4096},
		&v3.Fsstat3args{Fsroot: dir},
		&v3.Fsinfo3args{Fsroot: dir},
		&v3.Pathconf3args{Object: file},
		&v3.Commit3args{File: file},
	}
}

// changes is one call of each other procedure. In order, on a directory and a
// file, all succeed.
func changes(dir, file v3.NfsFh3) []io.WriterTo {
	return []io.WriterTo{
		setArgs(file, withMode(0o666)),
		writeArgs(file, 5, []byte("hello")),
		createArgs(dir, "new", 0o644),
		&v3.Mkdir3args{Where: in(dir, "dir"), Attributes: withMode(0o755)},
		&v3.Symlink3args{Where: in(dir, "symlink"), Symlink: v3.Symlinkdata3{SymlinkAttributes: noAttrs(), SymlinkData: "f"}},
		&v3.Mknod3args{Where: in(dir, "fifo"), What: &v3.Mknoddata3_NF3FIFO{PipeAttributes: withMode(0o600)}},
		&v3.Link3args{File: file, Link: in(dir, "link")},
		&v3.Rename3args{From: in(dir, "new"), To: in(dir, "renamed")},
		&v3.Remove3args{Object: in(dir, "renamed")},
		&v3.Rmdir3args{Object: in(dir, "dir")},
	}
}

func everyProcedure(dir, file v3.NfsFh3) []io.WriterTo {
	return append(queries(dir, file), changes(dir, file)...)
}
