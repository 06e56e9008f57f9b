// Package mac is the labels of mandatory access control.
package mac

// Label is a label in its canonical encoding. The empty one is no label.
type Label string

// MaxBytes bounds a Label.
const MaxBytes = 512
