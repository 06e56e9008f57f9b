package cf

// Fabric reaches the D-blades of a cluster.
type Fabric interface {
	// Blade returns ErrUnavailable for a node that cannot be reached.
	Blade(node NodeID) (Blade, error)
}

// Local is the fabric within one process, where an operation is a function call.
type Local struct {
	Node   NodeID
	DBlade Blade
}

// Blade implements Fabric.
func (l *Local) Blade(node NodeID) (Blade, error) {
	if node != l.Node {
		return nil, ErrUnavailable
	}
	return l.DBlade, nil
}
