// Package mount serves the MOUNT protocol (RFC 1813, appendix I).
//
// A mount grants nothing: it only finds a handle, and every NFS call is checked
// against the exports again. So the table of mounts is advice for showmount,
// and may be lost in a restart or overflow without harm.
package mount

import (
	"errors"
	"log/slog"
	"slices"
	"strings"

	nfs "github.com/willscott/go-nfs"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
	"github.com/sheafnas/sheaf/vldb"
)

// ProgramNumber is the number of the program.
const ProgramNumber = 100005

// version3 is the one that goes with NFSv3.
const version3 = 3

type server struct {
	fs     *routing.FS
	log    *slog.Logger
	mounts table
}

// Programs returns version 3, and versions 1 and 2 without MNT, whose handles
// are for NFSv2: showmount on some systems asks only those. Clients can make
// them write to log.
func Programs(fs *routing.FS, log *slog.Logger) []rpc.Program {
	s := &server{fs: fs, log: log}
	var programs []rpc.Program
	for version := uint32(1); version <= version3; version++ {
		procedures := []rpc.Procedure{
			nfs.MountProcNull:    rpc.Null,
			nfs.MountProcDump:    {Name: "DUMP", Serve: s.dump, ResultSize: rpc.UpTo(rpc.MaxResults)},
			nfs.MountProcUmnt:    {Name: "UMNT", Serve: s.unmount},
			nfs.MountProcUmntAll: {Name: "UMNTALL", Serve: s.unmountAll},
			nfs.MountProcExport:  {Name: "EXPORT", Serve: s.export, ResultSize: rpc.UpTo(rpc.MaxResults)},
		}
		if version == version3 {
			procedures[nfs.MountProcMount] = rpc.Procedure{Name: "MNT", Serve: s.mount, Blocks: true}
		}
		programs = append(programs, rpc.Program{Name: "mount", Number: ProgramNumber, Version: version, Procedures: procedures})
	}
	return programs
}

// mount implements MNT (RFC 1813, 5.2.1).
func (s *server) mount(call *rpc.Call) error {
	path := call.Args.Opaque()
	if call.Args.Failed() {
		return rpc.ErrGarbageArgs
	}
	if len(path) > nfs.MntPathLen {
		call.Results.Uint32(uint32(nfs.MountStatusErrNameTooLong))
		return nil
	}
	names := split(path)
	dir, err := s.walk(call, names)
	if instead := routing.Unanswerable(err); instead != nil {
		return instead
	}
	if errors.Is(err, routing.ErrUndecided) {
		return rpc.ErrDrop // MOUNT has no status after which a client tries again
	}
	call.Results.Uint32(uint32(statusOf(err)))
	if err != nil {
		s.log.Warn("refused a mount", "client", call.Client, "path", string(path), "reason", err)
		return nil
	}
	s.mounts.add(entry{call.Client, join(names)})
	dir.PutHandle(call.Results.OpaqueInPlace(dir.HandleSize()))
	putFlavors(&call.Results, s.fs.Offered(dir.Flavors()))
	return nil
}

// pseudoFlavors stand for a mechanism and a service of RPCSEC_GSS (RFC 2623, 2.2 and 4.2).
var pseudoFlavors = map[vldb.Security]uint32{vldb.Sys: uint32(rpc.AuthSys), vldb.Krb5: 390003, vldb.Krb5i: 390004, vldb.Krb5p: 390005}

// putFlavors puts AUTH_NONE last, since it makes everybody anonymous.
func putFlavors(w *xdr.Writer, flavors []vldb.Security) {
	var numbers []uint32
	for _, flavor := range flavors {
		numbers = append(numbers, pseudoFlavors[flavor])
	}
	if slices.Contains(flavors, vldb.Sys) {
		numbers = append(numbers, uint32(rpc.AuthNone))
	}
	w.Uint32(uint32(len(numbers)))
	for _, number := range numbers {
		w.Uint32(number)
	}
}

// walk finds a directory from a volume's name and the names below it, with the
// caller's own rights. It follows no symbolic link.
func (s *server) walk(call *rpc.Call, names []string) (routing.File, error) {
	if len(names) == 0 {
		return routing.File{}, cf.ErrNotFound
	}
	var caller routing.Caller
	caller.Identify(call)
	caller.Purpose = routing.ToNegotiate
	dir, err := s.fs.Root(&caller, names[0])
	if err != nil {
		return dir, err
	}
	var found cf.Found
	if err := s.fs.GetAttr(&caller, dir, &found.File); err != nil {
		return dir, err
	}
	dir = dir.Sibling(&found.File)
	for _, name := range names[1:] {
		if dir, err = s.fs.Lookup(&caller, dir, []byte(name), &found); err != nil {
			return dir, err
		}
		if found.File.Type != cf.Directory {
			return dir, cf.ErrNotDir
		}
	}
	return dir, nil
}

// split forgives missing, doubled and trailing slashes.
func split(path []byte) []string {
	var names []string
	for name := range strings.SplitSeq(string(path), "/") {
		if name != "" && name != "." {
			names = append(names, name)
		}
	}
	return names
}

func join(names []string) string { return "/" + strings.Join(names, "/") }

func statusOf(err error) nfs.MountStatus {
	switch cf.StatusOf(err) {
	case cf.OK:
		return nfs.MountStatusOk
	case cf.ErrNotFound, cf.ErrStale:
		return nfs.MountStatusErrNoEnt
	case cf.ErrAccess:
		return nfs.MountStatusErrAcces
	case cf.ErrNotDir:
		return nfs.MountStatusErrNotDir
	case cf.ErrInvalid:
		return nfs.MountStatusErrInval
	case cf.ErrNameTooLong:
		return nfs.MountStatusErrNameTooLong
	default:
		return nfs.MountStatusErrIO
	}
}

// dump implements DUMP (RFC 1813, 5.2.2).
func (s *server) dump(call *rpc.Call) error {
	for _, mount := range s.mounts.list() {
		call.Results.Bool(true)
		call.Results.String(mount.client.String())
		call.Results.String(mount.path)
	}
	call.Results.Bool(false)
	return nil
}

// unmount implements UMNT (RFC 1813, 5.2.3).
func (s *server) unmount(call *rpc.Call) error {
	path := call.Args.OpaqueUpTo(nfs.MntPathLen)
	if call.Args.Failed() {
		return rpc.ErrGarbageArgs
	}
	gone := entry{call.Client, join(split(path))}
	s.mounts.remove(func(mount entry) bool { return mount == gone })
	return nil
}

// unmountAll implements UMNTALL (RFC 1813, 5.2.4).
func (s *server) unmountAll(call *rpc.Call) error {
	s.mounts.remove(func(mount entry) bool { return mount.client == call.Client })
	return nil
}

// export implements EXPORT (RFC 1813, 5.2.5).
func (s *server) export(call *rpc.Call) error {
	w := &call.Results
	for _, volume := range s.fs.Exported() {
		if w.Overflowed() {
			break
		}
		w.Bool(true)
		w.String("/" + volume.Name)
		for _, rule := range volume.Exports {
			for _, clients := range rule.Clients {
				w.Bool(true)
				w.String(clients.String())
			}
			for _, host := range rule.Hosts {
				w.Bool(true)
				w.String(string(host))
			}
		}
		w.Bool(false)
	}
	w.Bool(false)
	return nil
}
