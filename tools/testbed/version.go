package testbed

// Version is a version of NFS, as the mount option vers spells it.
type Version string

// The versions.
const (
	V3  Version = "3"
	V40 Version = "4.0"
	V41 Version = "4.1"
	V42 Version = "4.2"
)

// Versions are all that Sheaf serves, oldest first.
var Versions = []Version{V3, V40, V41, V42}
