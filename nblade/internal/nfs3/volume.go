package nfs3

import (
	nfs "github.com/willscott/go-nfs"

	"github.com/sheafnas/sheaf/cf"
)

// fsStat implements FSSTAT (RFC 1813, 3.3.18).
func (r *request) fsStat() error {
	file, err := r.stat(r.handle())
	if err == nil {
		err = r.fs.Usage(&r.caller, file, &r.usage)
	}
	r.putPostOp(file, &r.attr)
	if err != nil {
		return err
	}
	// A client takes size less free for what is used, and the disk may limit free.
	r.out.Uint64(r.usage.Used + r.usage.Free)
	r.out.Uint64(r.usage.Free)
	r.out.Uint64(r.usage.Free) // for this caller
	r.out.Uint64(r.usage.Files + r.usage.FreeFiles)
	r.out.Uint64(r.usage.FreeFiles)
	r.out.Uint64(r.usage.FreeFiles) // for this caller
	r.out.Uint32(0)                 // seconds for which this stays true
	return nil
}

// fsInfo implements FSINFO (RFC 1813, 3.3.19).
func (r *request) fsInfo() error {
	file, err := r.statToMount(r.handle())
	r.putPostOp(file, &r.attr)
	if err != nil {
		return err
	}
	for range 2 { // READ, then WRITE
		r.out.Uint32(cf.MaxIO)     // largest
		r.out.Uint32(cf.MaxIO)     // preferred
		r.out.Uint32(cf.BlockSize) // preferred multiple
	}
	r.out.Uint32(maxListing)
	r.out.Uint64(cf.MaxFileSize)
	r.putTime(1) // times are kept to the nanosecond
	r.out.Uint32(nfs.FSInfoPropertyLink | nfs.FSInfoPropertySymlink | nfs.FSInfoPropertyHomogeneous | nfs.FSInfoPropertyCanSetTime)
	return nil
}

// pathConf implements PATHCONF (RFC 1813, 3.3.20).
func (r *request) pathConf() error {
	file, err := r.stat(r.handle())
	r.putPostOp(file, &r.attr)
	if err != nil {
		return err
	}
	r.out.Uint32(cf.MaxLinks)
	r.out.Uint32(cf.MaxName)
	r.out.Bool(true)  // a long name is refused, not cut
	r.out.Bool(true)  // only root gives files away
	r.out.Bool(false) // names are not case-insensitive
	r.out.Bool(true)  // and keep their case
	return nil
}
