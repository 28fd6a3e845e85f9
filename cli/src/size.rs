//! Sizes, as options give them.

/// Bytes, or a number with K, M, G or T for a power of 1024.
pub fn parse(text: &str) -> Result<u64, String> {
    let (digits, unit) =
        text.split_at(text.find(|character: char| !character.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.trim().trim_end_matches(['B', 'b']).trim_end_matches('i').to_uppercase();
    let power = ["", "K", "M", "G", "T"].iter().position(|known| *known == unit);
    let bytes = digits
        .parse::<u64>()
        .ok()
        .zip(power)
        .and_then(|(number, power)| number.checked_mul(1 << (10 * power)));
    bytes.ok_or_else(|| "give a whole number of bytes, or one with K, M, G or T, as in 500M".to_owned())
}
