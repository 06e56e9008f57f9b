package cf

import (
	"errors"
	"sync"

	"github.com/sheafnas/sheaf/cf/bulk"
	"github.com/sheafnas/sheaf/cf/wire"
)

// opcode is on the wire: add new ones at the end.
type opcode uint8

const (
	opGetAttr opcode = iota + 1
	opLookup
	opAccess
	opReadLink
	opRead
	opReadDir
	opUsage
	opChange
	opReport
	opObey
	opOpen
	opStake
	opGetXattr
	opListXattrs
	opSeek
	opStage
	opGetAttrs
	opObserve
	opShare
	opRelease
	opFindReply
	opCompare
	opGetGuard
	opQuotaUsage
	opQuotaCredit
)

func (op opcode) service() Service {
	switch op {
	case opChange:
		return ServiceChanges
	case opOpen, opStake:
		return ServiceClaims
	case opObey, opStage:
		return ServiceIntents
	case opReport, opUsage, opCompare:
		return ServiceStripes
	case opObserve, opShare:
		return ServiceShares
	case opRelease, opFindReply:
		return ServiceReleases
	default:
		return ServiceFiles
	}
}

// arguments are those of any operation of Files and Stripes.
type arguments struct {
	op     opcode
	call   Call
	file   FileID
	name   []byte
	offset uint64
	count  uint32
	page   Page
	open   Opening
	sought Sought
	tally  Tally
	quotas *QuotaQuery
	credit CreditQuery
	change Change
	attrs  Attrs
	known  Home    // backs call.Home
	dealt  Dealing // backs call.Tokens
}

func (a *arguments) code(c *wire.Codec) {
	wire.Number(c, &a.op)
	wire.Number(c, &a.call.Member)
	wire.Number(c, &a.call.Epoch)
	a.call.Layout.code(c)
	c.Flag(&a.call.Part)
	wire.Number(c, &a.call.Snapshot)
	a.call.Caller.code(c)
	a.call.Holder.code(c)
	c.Flag(&a.call.Opened)
	c.Flag(&a.call.Peek)
	codeDealing(c, &a.call, &a.dealt)
	a.file.code(c)
	switch a.op {
	case opLookup, opGetXattr, opObserve:
		c.Bytes(&a.name)
	case opGetAttrs:
		a.attrs.code(c)
	case opFindReply:
		a.call.Request.code(c)
	case opListXattrs:
		wire.Number(c, &a.offset)
	case opRead:
		wire.Number(c, &a.offset)
		wire.Number(c, &a.count)
	case opReadDir:
		wire.Number(c, &a.page.After)
		wire.Number(c, &a.page.Budget)
		wire.Number(c, &a.page.EntryCost)
		c.Flag(&a.page.WithAttrs)
		c.Flag(&a.page.Images)
	case opOpen:
		a.open.code(c)
	case opQuotaUsage:
		if c.Reading() {
			a.quotas = new(QuotaQuery)
		}
		a.quotas.code(c)
	case opQuotaCredit:
		a.credit.code(c)
	case opCompare:
		a.tally.code(c)
	case opSeek:
		wire.Number(c, &a.sought.Offset)
		c.Flag(&a.sought.Data)
	case opChange, opReport, opStake, opStage, opShare, opRelease:
		a.call.Request.code(c)
		codeChange(c, &a.change)
		known := a.call.Home != nil
		if c.Flag(&known); known {
			if c.Reading() {
				a.call.Home = &a.known
			}
			a.call.Home.code(c)
		}
	default:
	}
}

// result is what an operation fills in. It is sent after a failure too.
type result interface{ code(c *wire.Codec) }

// verdict is an operation's error.
type verdict struct {
	status Status
	leader NodeID
}

func verdictOf(err error) verdict {
	leader, _ := errors.AsType[Redirect](err)
	return verdict{StatusOf(err), NodeID(leader)}
}

func (v *verdict) code(c *wire.Codec) {
	wire.Number(c, &v.status)
	wire.Number(c, &v.leader)
}

func (v verdict) err() error {
	if v.leader != 0 {
		return Redirect(v.leader)
	}
	return v.status.Err()
}

func (all *Attrs) code(c *wire.Codec) {
	for i := range wire.Sized(c, (*[]Attr)(all), MaxEntries) {
		(*all)[i].code(c)
	}
}

func (f *Found) code(c *wire.Codec) {
	f.File.code(c)
	f.Dir.code(c)
}

func (g *Granted) code(c *wire.Codec) {
	g.Attr.code(c)
	wire.Number(c, &g.Rights)
}

// codeCopy is Bytes for a result, which outlives its message. It keeps them in memory.
func codeCopy(c *wire.Codec, v, memory *[]byte) {
	b := *v
	if c.Bytes(&b); c.Reading() {
		start := len(*memory)
		*memory = append(*memory, b...) // if it moves, earlier copies keep their old array
		*v = (*memory)[start:]
	}
}

func (t *Target) code(c *wire.Codec) {
	t.Attr.code(c)
	memory := t.Path[:0]
	codeCopy(c, &t.Path, &memory)
}

func (d *Data) code(c *wire.Codec) {
	d.Attr.code(c)
	wire.Number(c, &d.Count)
	c.Flag(&d.EOF)
}

func (l *Listing) code(c *wire.Codec) {
	l.Dir.code(c)
	c.Flag(&l.EOF)
	wire.Number(c, &l.End)
	c.Flag(&l.WithAttrs)
	if c.Reading() {
		l.Names = l.Names[:0]
	}
	for i := range wire.Sized(c, &l.Entries, MaxEntries) {
		e := &l.Entries[i]
		codeCopy(c, &e.Name, &l.Names)
		wire.Number(c, &e.Cookie)
		e.Attr.code(c)
	}
}

func (u *Usage) code(c *wire.Codec) {
	for _, n := range [...]*uint64{&u.Size, &u.Used, &u.Free, &u.Files, &u.FreeFiles} {
		wire.Number(c, n)
	}
}

func (o *Outcome) code(c *wire.Codec) {
	o.File.code(c)
	o.Dir.code(c)
	o.ToDir.code(c)
}

func (h *Home) code(c *wire.Codec) {
	h.Attr.code(c)
	h.Guard.code(c)
	wire.Number(c, &h.Era)
	wire.Number(c, &h.Generation)
	wire.Number(c, &h.Cut)
	c.Flag(&h.Striped)
	c.Flag(&h.Reserved)
	c.Flag(&h.Staging)
	h.Source.code(c)
}

type nothing struct{}

func (nothing) code(*wire.Codec) {}

// serving is the reusable memory of an operation from another node.
type serving struct {
	arguments
	codec   wire.Codec
	attr    Attr
	found   Found
	granted Granted
	target  Target
	data    Data
	listing Listing
	usage   Usage
	outcome Outcome
	home    Home
	claim   Claim
}

var servings = sync.Pool{New: func() any { return new(serving) }}

// maxInlineRead is the largest read that is worth holding up a connection for.
const maxInlineRead = 64 << 10

// serve is the Handler of a D-blade. A malformed call gets an empty reply.
func serve(b Blade, service Service, r *Request) bool {
	s := servings.Get().(*serving)
	defer func() {
		s.name, s.change, s.codec = nil, nil, wire.Codec{}
		servings.Put(s)
	}()
	s.codec, s.count, s.call.Request, s.call.Home = wire.Reader(r.Head), 0, RequestID{}, nil
	if s.code(&s.codec); s.codec.Finish() != nil || s.op.service() != service || s.count > MaxIO {
		return true
	}
	if r.NoWait && (s.op == opChange || s.count > maxInlineRead) {
		return false
	}
	s.call.NoWait = r.NoWait
	res, err := s.run(b, r)
	if errors.Is(err, ErrWouldBlock) && r.NoWait {
		return false
	}
	s.codec = wire.Writer(r.Reply)
	v := verdictOf(err)
	v.code(&s.codec)
	res.code(&s.codec)
	s.call.Tokens.codeStatement(&s.codec)
	r.Reply = s.codec.Written()
	return true
}

func (s *serving) run(b Blade, r *Request) (result, error) {
	c := &s.call
	switch s.op {
	case opGetAttr:
		return &s.attr, b.GetAttr(c, s.file, &s.attr)
	case opGetAttrs:
		return &s.attrs, b.GetAttrs(c, &s.attrs)
	case opObserve, opShare, opRelease, opFindReply:
		return s.runSpan(b)
	case opLookup:
		return &s.found, b.Lookup(c, s.file, s.name, &s.found)
	case opAccess:
		return &s.granted, b.Access(c, s.file, &s.granted)
	case opReadLink:
		s.target.Path = s.target.Path[:0]
		return &s.target, b.ReadLink(c, s.file, &s.target)
	case opRead:
		return &s.data, s.read(b, r)
	case opReadDir:
		s.listing.Entries = s.listing.Entries[:0]
		return &s.listing, b.ReadDir(c, s.file, s.page, &s.listing)
	case opGetGuard:
		res := new(Guarded)
		return res, b.GetGuard(c, s.file, res)
	case opGetXattr:
		res := new(XattrValue)
		return res, b.GetXattr(c, s.file, s.name, res)
	case opListXattrs:
		res := new(XattrList)
		return res, b.ListXattrs(c, s.file, s.offset, res)
	case opCompare:
		res := new(Tally)
		return res, b.Compare(c, s.tally, res)
	case opQuotaUsage:
		res := new(QuotaPage)
		return res, b.QuotaUsage(c, s.quotas, res)
	case opQuotaCredit:
		res := new(Outstanding)
		return res, b.QuotaCredit(c, s.credit, res)
	case opUsage:
		s.usage = Usage{}
		return &s.usage, b.Usage(c, &s.usage)
	case opChange:
		if write, ok := s.change.(*Write); ok && r.Data != nil {
			write.Data, write.Buffer = r.Data.Data, r.Data
		}
		return &s.outcome, b.Change(c, s.change, &s.outcome)
	case opReport:
		if report, ok := s.change.(*Report); ok {
			return &s.home, b.Report(c, report, &s.home)
		}
	case opOpen:
		return &s.attr, b.Open(c, s.file, s.open, &s.attr)
	case opStake:
		if stake, ok := s.change.(*Stake); ok {
			return &s.claim, b.Stake(c, stake, &s.claim)
		}
	case opSeek:
		res := new(Position)
		return res, b.Seek(c, s.file, s.sought, res)
	case opStage:
		if stage, ok := s.change.(*Stage); ok {
			return nothing{}, b.Stage(c, stage)
		}
	case opObey:
		return nothing{}, b.Obey(c, s.file)
	}
	return nothing{}, ErrInvalid
}

func (s *serving) read(b Blade, r *Request) error {
	buf := bulk.Get(int(s.count))
	err := b.Read(&s.call, s.file, s.offset, buf.Data, &s.data)
	if err != nil || s.data.Count == 0 {
		buf.Release()
		return err
	}
	buf.Data, r.ReplyData = buf.Data[:s.data.Count], buf
	return nil
}
