package vldb

import (
	"math"
	"math/bits"
	"regexp"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/mac"
)

// The bounds of the database. Commands enforce them with the Check functions,
// which callers also use to refuse bad input early.
const (
	MaxName          = 64      // bytes in the name of a cluster, node, volume or snapshot
	MaxNodeAddresses = 64      // of one node
	MaxVolumes       = 1024    // in a cluster
	MinVolumeSize    = 1 << 20 // bytes
	MaxVolumeSize    = 1 << 60 // bytes
	MinStripeWidth   = 64 << 10
	MaxStripeWidth   = 1 << 30
	MaxExportRules   = 128                // of one volume
	MaxExportClients = 512                // addresses, networks and names in all the rules of one volume
	MaxID            = math.MaxUint32 - 1 // of a user or group; chown(2) reserves the next
	MaxCommand       = 1 << 20            // bytes in an encoded command

	MaxSnapshots        = 1 << 14 // of one volume
	MaxClusterSnapshots = 1 << 18
	MaxGroup            = 16   // volumes in one snapshot
	MaxQueue            = 512  // unfinished jobs that take turns, and again deletions of snapshots
	MaxRunning          = 8    // jobs that take turns and are worked on at once, and again the others
	MaxHistory          = 1024 // ended jobs that are remembered
	MaxJobText          = 1024 // bytes in a job's step or error

	// The names of deleted and renamed volumes, which no file brings back.
	maxRetired = 2 * MaxVolumes
)

// A name is safe in a path, a shell command, a log and a metric label.
var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

// CheckName refuses what cannot be the name of a cluster, a node, a volume or a snapshot.
func CheckName(of, name string) error {
	switch {
	case name == "":
		return Refuse(ErrInvalid, "a %s needs a name: give one of letters, digits, '.', '_' and '-'", of)
	case len(name) > MaxName:
		return Refuse(ErrInvalid, "the %s name %.20q... has %d bytes, and the limit is %d: choose a shorter one", of, name, len(name), MaxName)
	case !namePattern.MatchString(name):
		return Refuse(ErrInvalid, "%q cannot name a %s: start with a letter or digit, and use only A-Z, a-z, 0-9, '.', '_' and '-'", name, of)
	}
	return nil
}

// CheckSize refuses what cannot be the size of a volume.
func CheckSize(size uint64) error {
	if size < MinVolumeSize || size > MaxVolumeSize {
		return Refuse(ErrInvalid, "a volume holds between %s and %s, not %s",
			FormatSize(MinVolumeSize), FormatSize(MaxVolumeSize), FormatSize(size))
	}
	return nil
}

// CheckStripeWidth refuses what cannot be the width of a stripe.
func CheckStripeWidth(width uint64) error {
	if width < MinStripeWidth || width > MaxStripeWidth || bits.OnesCount64(width) != 1 {
		return Refuse(ErrInvalid, "a stripe's width is a power of two between %s and %s, not %s",
			FormatSize(MinStripeWidth), FormatSize(MaxStripeWidth), FormatSize(width))
	}
	return nil
}

// CheckStripes refuses a number of stripes that so many D-blades cannot hold.
func CheckStripes(stripes, dblades int) error {
	if stripes < 1 {
		return Refuse(ErrInvalid, "a volume has at least 1 stripe, not %d", stripes)
	}
	return checkSpread(stripes, "stripes", dblades)
}

// CheckCopies refuses a number of copies that so many D-blades cannot hold.
func CheckCopies(copies, dblades int) error {
	if err := checkSpread(copies, "copies", dblades); err != nil {
		return err
	}
	if copies != 1 && copies != 3 && copies != 5 {
		return Refuse(ErrInvalid, "a volume has 1, 3 or 5 copies, not %d", copies)
	}
	return nil
}

func checkSpread(n int, what string, dblades int) error {
	if n > dblades {
		return Refuse(ErrConflict, "%d %s need %d D-blades (nodes with a disk), and the cluster has %d: ask for fewer %s",
			n, what, n, dblades, what)
	}
	return nil
}

// CheckExports refuses what cannot be the export rules of a volume.
func CheckExports(rules []ExportRule) error {
	if len(rules) > MaxExportRules {
		return Refuse(ErrInvalid, "a volume has at most %d export rules, not %d: one rule can list many clients", MaxExportRules, len(rules))
	}
	clients := 0
	for i := range rules {
		if clients += len(rules[i].Clients) + len(rules[i].Hosts); clients > MaxExportClients {
			return Refuse(ErrInvalid, "a volume's export rules list at most %d clients: give networks in place of addresses", MaxExportClients)
		}
		if err := checkExport(&rules[i]); err != nil {
			return err
		}
	}
	return nil
}

func checkExport(r *ExportRule) error {
	if len(r.Clients)+len(r.Hosts) == 0 {
		return Refuse(ErrInvalid, "an export rule needs at least one client")
	}
	for _, p := range r.Clients {
		// ExportFor unmaps clients, so a mapped network would match none.
		if !p.IsValid() || p != p.Masked() || p.Addr().Is4In6() {
			return Refuse(ErrInvalid, "%s is not a network in its plain form", p)
		}
	}
	for _, host := range r.Hosts {
		if err := host.Check(); err != nil {
			return err
		}
	}
	for i, s := range r.Security {
		if s > Krb5p || slices.Contains(r.Security[:i], s) {
			return Refuse(ErrInvalid, "an export lists each of sys, krb5, krb5i and krb5p at most once, and not %v", r.Security[:i+1])
		}
	}
	if _, err := mac.Parse(r.Label); r.Label != "" && err != nil {
		return Refuse(ErrInvalid, "an export's label: %v", err)
	}
	if r.TLS > TLSMutual {
		return Refuse(ErrInvalid, "an export's TLS is off, required or mutual, not %v", r.TLS)
	}
	if r.Squash != SquashRoot && r.Squash != SquashAll && r.Squash != SquashNone {
		return Refuse(ErrInvalid, "an export squashes root, all or none, not %q", r.Squash)
	}
	return checkOwner(r.AnonUID, r.AnonGID)
}

func checkRoot(r RootDir) error {
	if r.Mode&^cf.ModeMask != 0 {
		return Refuse(ErrInvalid, "the mode %o is above 7777", r.Mode)
	}
	return checkOwner(r.UID, r.GID)
}

func checkOwner(uid, gid uint32) error {
	if max(uid, gid) > MaxID {
		return Refuse(ErrInvalid, "user and group ids end at %d", uint32(MaxID))
	}
	return nil
}
