"""What a published table needs beside its numbers: names, quality flags and a verdict."""
