package member

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/dblade/internal/raftlog"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// applier applies one command. Its operations return a cf.Status to refuse, at
// any point: the transaction takes back what they had done.
type applier struct {
	tx                *wafl.Tx
	member            cf.MemberID
	names             *nameKey
	index, term       uint64
	command           cf.Command
	data              *wafl.Staged
	reply             cf.Reply
	buffer            []byte
	chore             bool // it leaves an intent or pending stripes
	claimed           bool // false only if the member had no claims before it
	orphaned          bool
	blind             bool      // the caller may not read the file that it changes
	span              *spanning // nil unless it is one
	spanned, released bool
	ledgered          bool // false only if the member has no ledger
	postings          postings
	growth            []cf.Growth // of a change with an allowance
}

// Apply implements consensus.Machine.
func (m *Member) Apply(e *consensus.Entry) error {
	record := raftlog.RecordOf(e)
	if e.Peers != nil {
		m.alone = isAlone(*e.Peers)
		return m.volume.Apply(record, func(tx *wafl.Tx) error { return storePeers(tx, *e.Peers) })
	}
	if len(e.Command) == 0 {
		return m.volume.Apply(record, nothing)
	}
	a := &m.applying
	if err := a.command.Decode(e.Command); err != nil {
		return err
	}
	a.member, a.names, a.index, a.term, a.data = m.ID(), &m.names, e.Index, e.Term, record.Data
	_, stakes := a.command.Change.(*cf.Stake)
	if a.claimed = stakes || m.claimed.Load(); stakes {
		m.claimed.Store(true)
	}
	if op, restores := a.command.Change.(*cf.RestoreImage); restores {
		m.newestEra.Store(max(m.newestEra.Load(), uint32(op.Era)))
	}
	switch a.command.Change.(type) {
	case *cf.CountUsage, *cf.RestoreImage:
		a.ledgered = true
	}
	err := m.volume.Apply(record, m.runRecalling)
	if a.ledgered != m.ledgered.Load() {
		m.ledgered.Store(a.ledgered)
	}
	if err == nil && !stakes && !a.claimed && m.claimed.Load() {
		m.claimed.Store(false)
	}
	if a.chore {
		m.chores.Store(true)
	}
	if a.orphaned {
		m.orphaned.Add(1)
	}
	if a.spanned {
		m.spansApplied.Add(1)
	}
	if a.released {
		m.releases.announce()
	}
	if _, adds := a.command.Change.(*cf.AddImage); adds {
		m.imagesAdded.Add(1)
	}
	p, unanswered := e.Result.(*proposal)
	if !unanswered {
		return err
	}
	if _, damaged := errors.AsType[*wafl.DamageError](err); damaged && m.alone {
		p.damage = err
		return m.pass(record)
	}
	p.reply, p.growth = a.reply, append(p.growth[:0], a.growth...)
	return err
}

func nothing(*wafl.Tx) error { return nil }

// pass skips a change that needs a damaged block, in place of stopping. That is
// sound only because nobody has been answered and there is no other copy. The
// consistency point keeps a replay from deciding otherwise.
func (m *Member) pass(record *wafl.Record) error {
	if err := m.volume.Apply(record, nothing); err != nil {
		return err
	}
	return m.agg.Checkpoint()
}

func (a *applier) run(tx *wafl.Tx) error {
	a.tx, a.reply, a.chore, a.orphaned, a.spanned, a.released = tx, cf.Reply{}, false, false, false, false
	if a.growth = a.growth[:0]; a.ledgered || a.command.Allowance != nil {
		tx.KeepOriginals()
	}
	if repeated, err := findReply(&tx.Reader, &a.command.Request, &a.reply); repeated || err != nil {
		return err
	}
	if until := a.command.Until; until != 0 && eraOf(&tx.Reader) >= until {
		a.reply.Status = cf.ErrUnavailable
		return nil
	}
	_, before := tx.Usage()
	newTurn, err := checkTurn(&tx.Reader, a.command.Holder)
	if err == nil && a.claimed {
		var found bool
		if found, err = hasClaims(&tx.Reader, allClaims); err == nil {
			a.claimed = found
		}
	}
	if err == nil && a.claimed {
		err = a.names.checkChange(&tx.Reader, a.command.Change, a.command.Holder.Client, a.command.Opened)
		err = checkLabelFirst(&tx.Reader, a.caller(), err)
	}
	if err == nil {
		a.blind = false
		if err = unlessAlone(&a.command, a.change(a.command.Change)); a.blind {
			a.reply.Outcome.File = cf.Delta{}
		}
	}
	weighed := restoresFile(a.command.Change) // together with its parts on other members
	if _, after := tx.Usage(); err == nil && !weighed && !a.orphaned && after > before && after > a.command.Limit {
		err = cf.ErrNoSpace
	}
	if err == nil && a.command.Allowance != nil {
		err = a.checkAllowance(a.command.Allowance)
	}
	if err == nil && a.ledgered {
		err = a.post()
	}
	if status, refused := errors.AsType[cf.Status](err); refused {
		tx.Undo()
		a.reply = cf.Reply{Status: status}
	} else if err != nil {
		return err
	}
	if newTurn {
		if err := a.noteTurn(); err != nil {
			return err
		}
	}
	if isNoAnswer(a.reply.Status) {
		return nil
	}
	return a.keepReply()
}

// unlessAlone calls a file stale that is not here, if there is no other member to have it.
func unlessAlone(command *cf.Command, err error) error {
	if err != nil && !command.Spread && errors.Is(err, cf.ErrSpans) {
		return cf.ErrStale
	}
	return err
}

// isNoAnswer reports whether a change came too early, too late or the wrong way, and will be sent again.
func isNoAnswer(s cf.Status) bool {
	return s == cf.ErrUnavailable || s == cf.ErrRecalling || s == cf.ErrMisrouted || s == cf.ErrHeld || s == cf.ErrSpans || s == cf.ErrOutdated || s == cf.ErrNoCredit
}

func (a *applier) change(change cf.Change) error {
	switch op := change.(type) {
	case nil:
		return nil
	case *cf.Create:
		return a.create(op)
	case *cf.SetAttr:
		return a.setAttr(op)
	case *cf.Write:
		return a.write(op)
	case *cf.Remove:
		return a.remove(op)
	case *cf.Rename:
		return a.rename(op)
	case *cf.Link:
		return a.link(op)
	case *cf.SetXattr:
		return a.setXattr(op)
	case *cf.RemoveXattr:
		return a.removeXattr(op)
	case *cf.Fill:
		return a.fill(op)
	case *cf.FillStripes:
		return a.fillStripes(op)
	case *cf.Clone:
		return a.clone(op)
	case *cf.Stage:
		return a.stage(op)
	case *cf.Unstage:
		return a.unstage(op)
	case *cf.WriteStripe:
		return a.writeStripe(op)
	case *cf.CutStripes:
		return a.cutStripes(op)
	case *cf.DropStripes:
		return a.dropStripes(op)
	case *cf.Reported:
		return a.reported(op)
	case *cf.Report:
		return a.account(op)
	case *cf.Obeyed:
		return a.obeyed(op)
	case *cf.AddImage:
		return a.addImage(op)
	case *cf.DropImages:
		return a.dropImages(op)
	case *cf.RestoreImage:
		return a.restoreImage(op)
	case *cf.RestoreFile:
		return a.restoreFile(op)
	case *cf.Stake:
		return a.stake(op)
	case *cf.DropClaims:
		return a.dropClaims(op)
	case *cf.FreeOrphan:
		return a.freeOrphan(op)
	case *cf.Forestall:
		return a.forestall(op)
	case *cf.Span:
		return a.applySpan(op)
	case *cf.Handover:
		return a.handOver(op)
	case *cf.ReleaseSpan:
		return a.release(op)
	case *cf.SetTree:
		return a.setTree(op)
	case *cf.CountUsage:
		return a.countUsage(op)
	case *cf.NoteExcess:
		return a.noteExcess(op)
	case *cf.EpochStep:
		return a.stepEpoch(op)
	default:
		return fmt.Errorf("no rule for a change of type %T", op)
	}
}

func (a *applier) caller() *cf.Credentials { return &a.command.Caller }

// forestall refuses a request where its change would have been carried out.
func (a *applier) forestall(op *cf.Forestall) error {
	if op.Dir == (cf.FileID{}) {
		return cf.ErrFenced
	}
	return cmp.Or(a.names.loadAtName(&a.tx.Reader, op.Dir, a.command.Part, op.Name, new(wafl.Inode)), error(cf.ErrFenced))
}

// edit returns a file for changing, if the caller's label allows that.
func (a *applier) edit(id cf.FileID) (*wafl.Inode, error) {
	in, err := a.open(id)
	if err != nil {
		return nil, err
	}
	return in, a.admitWriter(in)
}

func (a *applier) open(id cf.FileID) (*wafl.Inode, error) {
	if a.span != nil {
		return a.span.file(id)
	}
	var in wafl.Inode
	if err := loadUnguarded(&a.tx.Reader, id, &in); err != nil {
		return nil, err
	}
	return a.editLoaded(&in)
}

// editIfHere is edit for a file that may have another home.
func (a *applier) editIfHere(id cf.FileID) (*wafl.Inode, error) {
	in, err := a.edit(id)
	return in, spansIfAbsent(err)
}

func (a *applier) editLoaded(in *wafl.Inode) (*wafl.Inode, error) {
	edited, err := a.tx.Edit(in.Number)
	if err != nil {
		return nil, err
	}
	if sinceRestore(&a.tx.Reader, edited); guardIDOf(edited) == 0 || mayLoseGuard(edited) && ignoresACL(&a.command) {
		return edited, nil
	}
	return edited, loadGuard(&a.tx.Reader, edited)
}

// editDir returns for changing the directory that the command was sent to, and what a name in it stands for.
func (a *applier) editDir(id cf.FileID, name []byte) (*wafl.Inode, entry, error) {
	if a.span != nil {
		return a.nameInSpan(id, name, a.span.Name)
	}
	var dir wafl.Inode
	if err := a.names.loadAtName(&a.tx.Reader, id, a.command.Part, name, &dir); err != nil {
		return nil, entry{}, err
	}
	return a.editName(&dir, name)
}

// editToDir is editDir for the target of a rename, which may be on another member.
func (a *applier) editToDir(id cf.FileID, name []byte) (*wafl.Inode, entry, error) {
	if a.span != nil {
		return a.nameInSpan(id, name, a.span.ToName)
	}
	var dir wafl.Inode
	if err := a.names.loadIfHere(&a.tx.Reader, id, name, &dir); err != nil {
		return nil, entry{}, err
	}
	return a.editName(&dir, name)
}

func (a *applier) editName(found *wafl.Inode, name []byte) (*wafl.Inode, entry, error) {
	dir, err := a.editLoaded(found)
	if err == nil {
		err = checkSearch(a.caller(), dir, name)
	}
	if err != nil {
		return nil, entry{}, err
	}
	e, err := a.names.find(&a.tx.Reader, dir, name)
	return dir, e, err
}

// changed moves a file's ctime and change attribute. Both always grow, whatever
// the clock does, because clients trust their caches while these stand still.
func (a *applier) changed(in *wafl.Inode) {
	if in.Change == a.index {
		return
	}
	if in.Change, in.Ctime = a.index, max(int64(a.command.Time), in.Ctime+1); isSplit(in) {
		*changesOf(in)++
	}
}

// modified is changed for a change of contents.
func (a *applier) modified(in *wafl.Inode) {
	a.changed(in)
	in.Mtime, in.Modified = in.Ctime, a.index
}

// modifiedDir is modified, and reports the directory before and after.
func (a *applier) modifiedDir(dir *wafl.Inode, before cf.Stamp, res *cf.Delta) {
	a.modified(dir)
	report(dir, before, res)
}

func report(in *wafl.Inode, before cf.Stamp, res *cf.Delta) {
	if in.InUse { // a stand-in is reported by its own member
		res.Before = before
		attrOf(in, &res.After)
	}
}
