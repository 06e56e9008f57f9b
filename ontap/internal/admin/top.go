package admin

var topCommands []*Command
