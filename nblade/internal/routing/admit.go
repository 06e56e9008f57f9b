package routing

import (
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// The one decision about exports. Every attempt at an operation passes refresh and then credentials, so
// a File that was kept, or that came with a refusal, gives its holder nothing that the newest rule does not.

// Purpose says which of a rule's demands a caller has to meet.
type Purpose uint8

const (
	// ToUse has to meet all.
	ToUse Purpose = iota
	// ToNegotiate is for MOUNT and SECINFO, by which a client learns the flavors. It needs neither the flavor nor
	// TLS. Without them nothing vouches for the caller, who is then anonymous.
	ToNegotiate
	// ToLock is for NLM, which clients send with AUTH_SYS and in the clear however they mount. It needs neither the flavor nor TLS.
	ToLock
	// ToUnlock is ToLock for giving up a lock, which would else be in others' way for ever. It also passes without a rule or a directory.
	ToUnlock
	// ToRelease is the server's own, for taking away what a client holds. Nothing refuses it.
	ToRelease
)

// firstUnreservedPort is the lowest that a client's ordinary users can bind.
const firstUnreservedPort = 1024

// Flavors returns those that the file's export allows the client, the preferred one first.
func (f File) Flavors() []vldb.Security { return f.export.Flavors() }

// enter puts the file in a volume, if the caller meets the demands of its export rule.
func (fs *FS) enter(c *Caller, f *File, volume *vldb.Volume) error {
	if err := fs.locate(c, f, volume); err != nil {
		return fs.refuse(c, volume, err)
	}
	if unmet := c.unmet(f.export); unmet != 0 && !c.isExcused(unmet) {
		return fs.refuse(c, volume, unmet)
	}
	if visit := (Visit{volume.ID, fs.Subject(c, *f)}); !slices.Contains(c.entered, visit) {
		c.entered = append(c.entered, visit)
	}
	return nil
}

// locate puts the file in a volume, under the caller's export rule.
func (fs *FS) locate(c *Caller, f *File, volume *vldb.Volume) (err error) {
	if !isOnline(volume) {
		return cf.ErrStale
	}
	if f.volume, f.export = volume, volume.ExportFor(c.Client); f.export == nil {
		if f.export, err = fs.ruleByName(c, volume); err != nil {
			return err
		}
	}
	if !f.isLive() && !f.isList() && volume.Snapshot(f.tree) == nil {
		return cf.ErrStale
	}
	return nil
}

// refresh brings the file up to the newest map.
func (fs *FS) refresh(c *Caller, f *File) error {
	if newest := fs.volumes.Map().Volume(f.volume.ID); newest != f.volume || f.export == nil {
		return fs.refuse(c, newest, fs.locate(c, f, newest))
	}
	return nil
}

// unmet returns the first demand of a rule that the call does not meet, or zero.
func (c *Caller) unmet(export *vldb.ExportRule) Refusal {
	switch {
	case export.ReservedPorts && c.Port >= firstUnreservedPort:
		return ErrUnreservedPort
	case export.TLS != vldb.TLSOff && !c.TLS:
		return ErrNeedsTLS
	case export.TLS == vldb.TLSMutual && !c.Certified:
		return ErrNeedsCertificate
	case !export.Allows(c.Security):
		return ErrWrongSecurity
	default:
		return 0
	}
}

func (c *Caller) isExcused(unmet Refusal) bool {
	return c.Purpose == ToRelease || c.Purpose != ToUse && unmet != ErrUnreservedPort
}

// credentials says as whom the caller acts on a file, or refuses it.
func (fs *FS) credentials(c *Caller, f *File, who *cf.Credentials) error {
	if err := fs.identity(c, f, who); err != nil || !f.volume.Labels {
		return err
	}
	return fs.label(c, f, who)
}

// identity is credentials without the label.
func (fs *FS) identity(c *Caller, f *File, who *cf.Credentials) error {
	export := f.export
	unmet := c.unmet(export)
	if unmet != 0 && !c.isExcused(unmet) {
		return fs.refuse(c, f.volume, unmet)
	}
	if c.Principal != nil {
		if err := fs.mapPrincipal(c); err != nil {
			return fs.unidentified(c, f, who, err)
		}
	}
	if c.Anonymous || export.Squash == vldb.SquashAll || unmet != 0 && c.Purpose == ToNegotiate {
		*who = cf.Credentials{UID: export.AnonUID, GID: export.AnonGID}
		return nil
	}
	if *who = c.Claimed; export.ServerGroups || c.Security != vldb.Sys {
		if err := fs.lookUpGroups(c, export, who); err != nil {
			return fs.unidentified(c, f, who, err)
		}
	}
	if export.Squash != vldb.SquashNone {
		c.squashRoot(who, export)
	}
	return nil
}

// unidentified refuses a caller whom the directory has failed, unless it only gives up a lock, which takes no rights.
func (fs *FS) unidentified(c *Caller, f *File, who *cf.Credentials, err error) error {
	if _, refused := errors.AsType[Refusal](err); !refused || c.Purpose != ToUnlock {
		return fs.refuse(c, f.volume, err)
	}
	*who = cf.Credentials{UID: f.export.AnonUID, GID: f.export.AnonGID}
	return nil
}

// squashRoot replaces user 0 and group 0.
func (c *Caller) squashRoot(who *cf.Credentials, export *vldb.ExportRule) {
	if who.UID == 0 {
		who.UID = export.AnonUID
	}
	if who.GID == 0 {
		who.GID = export.AnonGID
	}
	if slices.Contains(who.Groups, 0) {
		c.squashed = append(c.squashed[:0], who.Groups...)
		who.Groups = c.squashed
		for i, group := range who.Groups {
			if group == 0 {
				who.Groups[i] = export.AnonGID
			}
		}
	}
}
