package testbed

import (
	"io"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
)

// StatusError is an NFS status other than success.
type StatusError v3.Nfsstat3

func (e StatusError) Error() string { return v3.Nfsstat3_name[v3.Nfsstat3(e)] }

// ask makes an NFS call. OK is the type of its result on success.
func ask[OK any, R interface{ GetStatus() v3.Nfsstat3 }](
	c *Client, procedure Procedure, args io.WriterTo, read func(io.Reader) (R, int64, error),
) (ok OK, err error) {
	results, err := c.call("2049", nfsProgram, procedure, args)
	if err != nil {
		return ok, err
	}
	res, _, err := read(results)
	if err != nil {
		return ok, err
	}
	if res.GetStatus() != v3.NFS3_OK {
		return ok, StatusError(res.GetStatus())
	}
	return *any(res).(*OK), nil
}

func (c *Client) inRoot(name string) v3.Diropargs3 { return v3.Diropargs3{Dir: c.Root, Name: name} }

func onlySize(size v3.SetSize3) v3.Sattr3 {
	return v3.Sattr3{
		Mode: &v3.SetMode3_default{}, Uid: &v3.SetUid3_default{}, Gid: &v3.SetGid3_default{},
		Size: size, Atime: &v3.SetAtime_default{}, Mtime: &v3.SetMtime_default{},
	}
}

// Create makes a file in the root directory, unless the name is taken.
func (c *Client) Create(name string) (v3.NfsFh3, error) {
	args := &v3.Create3args{Where: c.inRoot(name), How: &v3.Createhow3_GUARDED{ObjAttributes: onlySize(&v3.SetSize3_default{})}}
	res, err := ask[v3.Create3res_NFS3_OK](c, Create, args, v3.ReadCreate3res)
	if created, ok := res.Resok.Obj.(*v3.PostOpFh3_TRUE); ok {
		return created.Handle, nil
	}
	return v3.NfsFh3{}, err
}

// Lookup finds a name in the root directory.
func (c *Client) Lookup(name string) (v3.NfsFh3, error) { return c.LookupIn(c.Root, name) }

// LookupIn finds a name in any directory.
func (c *Client) LookupIn(dir v3.NfsFh3, name string) (v3.NfsFh3, error) {
	res, err := ask[v3.Lookup3res_NFS3_OK](c, Lookup, &v3.Lookup3args{What: v3.Diropargs3{Dir: dir, Name: name}}, v3.ReadLookup3res)
	return res.Resok.Object, err
}

// Remove removes a name from the root directory.
func (c *Client) Remove(name string) error {
	_, err := ask[v3.Remove3res_NFS3_OK](c, Remove, &v3.Remove3args{Object: c.inRoot(name)}, v3.ReadRemove3res)
	return err
}

// Rename renames within the root directory.
func (c *Client) Rename(name, to string) error {
	_, err := ask[v3.Rename3res_NFS3_OK](c, Rename, &v3.Rename3args{From: c.inRoot(name), To: c.inRoot(to)}, v3.ReadRename3res)
	return err
}

// GetAttr returns a file's attributes.
func (c *Client) GetAttr(file v3.NfsFh3) (v3.Fattr3, error) {
	res, err := ask[v3.Getattr3res_NFS3_OK](c, GetAttr, &v3.Getattr3args{Object: file}, v3.ReadGetattr3res)
	return res.Resok.ObjAttributes, err
}

// Truncate sets a file's size, and returns its attributes.
func (c *Client) Truncate(file v3.NfsFh3, size uint64) (v3.PostOpAttr, error) {
	args := &v3.Setattr3args{Object: file, NewAttributes: onlySize(&v3.SetSize3_TRUE{Size: size}), Guard: &v3.Sattrguard3_FALSE{}}
	res, err := ask[v3.Setattr3res_NFS3_OK](c, SetAttr, args, v3.ReadSetattr3res)
	return res.Resok.ObjWcc.After, err
}

// Write writes at most a MiB, and returns the file's attributes.
func (c *Client) Write(file v3.NfsFh3, offset uint64, data []byte) (v3.PostOpAttr, error) {
	args := &v3.Write3args{File: file, Offset: offset, Count: uint32(len(data)), Stable: v3.FILE_SYNC, Data: data}
	res, err := ask[v3.Write3res_NFS3_OK](c, Write, args, v3.ReadWrite3res)
	if err == nil && res.Resok.Count != args.Count {
		err = io.ErrShortWrite
	}
	return res.Resok.FileWcc.After, err
}

// Read reads at most a MiB.
func (c *Client) Read(file v3.NfsFh3, offset uint64, count uint32) (v3.Read3resok, error) {
	res, err := ask[v3.Read3res_NFS3_OK](c, Read, &v3.Read3args{File: file, Offset: offset, Count: count}, v3.ReadRead3res)
	return res.Resok, err
}
