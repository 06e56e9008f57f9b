package nfs3

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// request is the state of one call. Whatever is passed to the fabric escapes to
// the heap, so it lives here and is reused.
type request struct {
	fs     *routing.FS
	caller routing.Caller
	call   *rpc.Call
	args   *xdr.Reader
	out    *xdr.Writer
	// invalid is set by an argument that is good XDR with a value that means nothing.
	invalid error

	attr    cf.Attr
	found   cf.Found
	granted cf.Granted
	target  cf.Target
	data    cf.Data
	usage   cf.Usage
	outcome cf.Outcome

	op struct {
		create  cf.Create
		setAttr cf.SetAttr
		write   cf.Write
		remove  cf.Remove
		rename  cf.Rename
		link    cf.Link
	}
}

func (r *request) begin(call *rpc.Call, id cf.RequestID) {
	r.caller.Identify(call)
	r.caller.Request = id
	r.call, r.args, r.out, r.invalid = call, &call.Args, &call.Results, nil

	// A call that fails before it reaches a member must not show the attributes
	// of the one before it.
	for _, attr := range [...]*cf.Attr{
		&r.attr, &r.found.Dir, &r.granted.Attr, &r.target.Attr, &r.data.Attr,
		&r.outcome.File.After, &r.outcome.Dir.After, &r.outcome.ToDir.After,
	} {
		attr.Type = 0
	}
}

// end lets go of the call's buffers, which an idle request must not keep alive.
func (r *request) end() {
	r.call, r.args, r.out = nil, nil, nil
	r.op.create.Name, r.op.create.Target, r.op.write.Data = nil, nil, nil
	r.op.remove.Name, r.op.rename.Name, r.op.rename.ToName, r.op.link.Name = nil, nil, nil, nil
}

// resolve returns the file of a handle. A procedure calls it once it has read all
// its arguments, because it also passes judgement on those.
func (r *request) resolve(handle []byte) (routing.File, error) {
	if r.args.Failed() {
		return routing.File{}, rpc.ErrGarbageArgs
	}
	file, err := r.fs.Resolve(&r.caller, handle)
	if file.Measure(r.call, err); err == nil {
		err = r.invalid
	}
	return file, err
}

// stat fetches the attributes of a handle's file into r.attr.
func (r *request) stat(handle []byte) (routing.File, error) {
	file, err := r.resolve(handle)
	if err == nil {
		err = r.fs.GetAttr(&r.caller, file, &r.attr)
	}
	return file, err
}
