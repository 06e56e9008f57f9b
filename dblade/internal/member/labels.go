package member

import (
	"cmp"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// Mandatory labels are judged where an inode is reached, and not with its mode and ACL, so
// neither root nor the owner gets past them and a new operation cannot leave them out:
//
//	viewFile, checkSearch, fillAttr, MayRead   reading: all that a caller learns of a file
//	edit, putEntry, deleteEntry, MayWrite      writing: every change of a file or of a directory's names
//
// A caller without a label is not judged. That is a client of a volume with labels off, or the cluster itself.

func subjectOf(who *cf.Credentials) mac.Subject {
	return mac.Subject{Label: who.Label, Trusted: who.Trusted}
}

func labelOf(in *wafl.Inode) mac.Label {
	if !guardIDOf(in).HasLabel() {
		return ""
	}
	return guardOf(in).Label
}

func unlessAllowed(allowed bool) error {
	if !allowed {
		return cf.ErrLabel
	}
	return nil
}

func checkLabelToRead(who *cf.Credentials, in *wafl.Inode) error {
	if who.Label == "" {
		return nil
	}
	return checkLabelToUse(who, in, cf.Reading)
}

func checkLabelToWrite(who *cf.Credentials, in *wafl.Inode) error {
	if who.Label == "" {
		return nil
	}
	return checkLabelToUse(who, in, cf.Writing)
}

func checkLabelToUse(who *cf.Credentials, in *wafl.Inode, use cf.Use) error {
	s, label := subjectOf(who), labelOf(in)
	return unlessAllowed((use&cf.Reading == 0 || s.MayRead(label)) && (use&cf.Writing == 0 || s.MayWrite(label)))
}

// checkLabelToClaim lets a reader have only the claims that other readers can share.
func checkLabelToClaim(who *cf.Credentials, in *wafl.Inode, op *cf.Stake) error {
	if op.Action != cf.Test && (useOf(&op.Claim)&cf.Writing != 0 || op.Claim.Deny != 0) {
		return checkLabelToUse(who, in, cf.Reading|cf.Writing)
	}
	return checkLabelToRead(who, in)
}

// checkLabelFirst puts a label's refusal in place of an Obstacle to a change. Otherwise a caller
// could learn of the claims on a file that it may not write, and have its delegations recalled.
func checkLabelFirst(r *wafl.Reader, who *cf.Credentials, err error) error {
	obstacle, met := errors.AsType[*Obstacle](err)
	if !met || who.Label == "" {
		return err
	}
	var in wafl.Inode
	if failure := load(r, obstacle.Rows[0].File, &in); failure != nil {
		return cmp.Or(unlessRefusal(failure), err)
	}
	return cmp.Or(checkLabelToWrite(who, &in), err)
}

// MaySee returns cf.ErrLabel unless a caller may have the attributes of a file with another home.
func MaySee(who *cf.Credentials, home *cf.Home) error {
	return unlessAllowed(subjectOf(who).MayRead(home.Guard.Label))
}

func mayAlter(who *cf.Credentials, home *cf.Home) error {
	return unlessAllowed(subjectOf(who).MayWrite(home.Guard.Label))
}

// withinLabel takes from a reader's rights those that its label rules out.
func withinLabel(who *cf.Credentials, in *wafl.Inode, rights cf.Rights) cf.Rights {
	if checkLabelToWrite(who, in) != nil {
		rights &= cf.MayRead | cf.MayLookup | cf.MayExecute | cf.MayReadXattrs | cf.MayListXattrs | cf.MayReadACL
	}
	return rights
}

// admitWriter also notes a caller who may write a file of lower integrity, and not read it.
func (a *applier) admitWriter(in *wafl.Inode) error {
	a.blind = a.blind || checkLabelToRead(a.caller(), in) != nil
	return checkLabelToWrite(a.caller(), in)
}

// chosenLabel returns the label that a caller asks for. A client chooses only the
// sensitivity, since labeled NFS has no integrity: the grade is that of another label.
func chosenLabel(who *cf.Credentials, asked, graded mac.Label) (mac.Label, error) {
	switch {
	case !asked.Valid():
		return "", cf.ErrInvalid
	case who.Admin:
		return asked, nil
	}
	label := asked.Graded(graded)
	return label, unlessAllowed(subjectOf(who).MayAssign(label))
}

// labelNew gives a new file its directory's label, unless the caller chooses one. That is also the
// label of a creator who is not trusted, since no other may both read and write the directory.
func (a *applier) labelNew(in, dir *wafl.Inode, attr *cf.NewAttr) (err error) {
	label := labelOf(dir)
	if attr.Has(cf.SetLabel) {
		label, err = chosenLabel(a.caller(), attr.Label, label)
	}
	if err != nil || label == "" {
		return err
	}
	return a.setLabel(in, label)
}

// relabel is the part of SetAttr that is about labels.
func (a *applier) relabel(in *wafl.Inode, attr *cf.NewAttr) error {
	who := a.caller()
	if err := a.admitWriter(in); err != nil || !attr.Has(cf.SetLabel) {
		return err
	}
	label, err := chosenLabel(who, attr.Label, labelOf(in))
	if !who.Admin && !owns(who, in) {
		err = cmp.Or(err, error(cf.ErrNotOwner))
	}
	if err != nil {
		return err
	}
	return a.setLabel(in, label)
}

func (a *applier) setLabel(in *wafl.Inode, label mac.Label) error {
	g := guardOf(in)
	g.Label = label
	return a.setGuard(in, g)
}
